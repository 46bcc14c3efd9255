"""ArviZ 0.23's `InferenceData`, able to hold a group that has no chains and draws.

Its `concat`, `to_dataframe`, `to_dict` and `to_json` go through the groups in ``_groups_all``
and fail on such a one. So it is left out of that list, and all that reads or saves groups is
done on a view with the full list. Estimates cannot be joined or tabulated by draw anyway.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import arviz as az

from pymc_rb.stored.record import ESTIMATES_GROUP


def _on_all_groups(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        view = az.InferenceData()
        view.__dict__ = self.__dict__
        return method(view, *args, **kwargs)

    return call


class InferenceData(az.InferenceData):
    """An `arviz.InferenceData` that leaves ``rb_estimates`` out of what is done by draw."""

    @property
    def _groups_all(self) -> list[str]:
        return [name for name in super()._groups_all if name != ESTIMATES_GROUP]

    __contains__ = _on_all_groups(az.InferenceData.__contains__)
    __getitem__ = _on_all_groups(az.InferenceData.__getitem__)
    __iter__ = _on_all_groups(az.InferenceData.__iter__)
    __len__ = _on_all_groups(az.InferenceData.__len__)
    _repr_html_ = _on_all_groups(az.InferenceData._repr_html_)
    groups = _on_all_groups(az.InferenceData.groups)
    items = _on_all_groups(az.InferenceData.items)
    values = _on_all_groups(az.InferenceData.values)
    to_netcdf = _on_all_groups(az.InferenceData.to_netcdf)
    to_zarr = _on_all_groups(az.InferenceData.to_zarr)

    def _group_names(self, groups: Any, filter_groups: Any = None) -> list[str]:
        if groups is None:
            return self._groups_all
        return _on_all_groups(az.InferenceData._group_names)(self, groups, filter_groups)
