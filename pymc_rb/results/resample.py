"""`resample`: equally weighted draws for the rest of ArviZ."""

import numbers
import warnings
from typing import Any

import numpy as np
import xarray as xr

from pymc_rb.estimation.methods import check_method
from pymc_rb.numerics.importance_weights import systematic_resample
from pymc_rb.results import reading
from pymc_rb.results.arviz_versions import from_groups, get_group, group_names
from pymc_rb.results.draws import whole_posterior
from pymc_rb.results.reliability import warn_if_unreliable
from pymc_rb.stored.record import ESTIMATES_GROUP


def resample(
    idata: Any, draws: int | None = None, *, method: str = "auto", random_seed: Any = None
) -> Any:
    """Return a copy of `idata` whose draws stand in for the weighted ones with equal weights.

    Use it for plots and statistics that take no weights. Resampling gives back part of the
    gain: rounding weights to whole copies adds noise, the more so the fewer draws you ask for.
    It also gives up the error bars. ArviZ's MCSE, ESS and R-hat of the result describe neither
    the weighted estimates nor the chains, so take those from `summary` of the original.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling with `RBMetropolis`. It is not changed.
    draws : int, optional
        Draws per chain; as many as before by default.
    method : {"auto", "plain", "rb", "rb_cv", "calibrated"}
        As for `weights`.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        Every group that follows the posterior's draws has the same ones picked, by systematic
        resampling in their original order. The record, ``rb_estimates`` and warm-up are left
        out, so the result cannot be weighted twice.
    """
    check_method(method)
    if draws is not None and not (isinstance(draws, numbers.Integral) and draws >= 1):
        raise ValueError(f"draws must be a whole number from 1 up; got {draws!r}.")
    source = whole_posterior(idata)
    weights = source.estimator(method).weights
    warn_if_unreliable(source, method, {})
    shape = (len(weights), draws or weights.shape[1])
    rng = np.random.default_rng(random_seed)
    picks = systematic_resample(weights.ravel(), shape[0] * shape[1], rng).reshape(shape)
    indexers = {
        dim: xr.Variable(reading.SAMPLE_DIMS, index)
        for dim, index in zip(reading.SAMPLE_DIMS, divmod(picks, weights.shape[1]), strict=True)
    }
    labels = {"chain": source.data["chain"].values, "draw": np.arange(shape[1])}

    groups = {}
    for name in group_names(idata):
        if name == ESTIMATES_GROUP or name.startswith("warmup_"):
            continue
        group = get_group(idata, name)
        if name.startswith("prior") or "draw" not in group.dims:
            groups[name] = group.copy()
            continue
        aligned = reading.select_like(reading.in_draw_order(group, name), source.data)
        if aligned is None:
            message = f"{name!r} is left out, as it lacks some of the posterior's draws."
            warnings.warn(message, UserWarning, stacklevel=2)
            continue
        record = [v for v in aligned if name == "sample_stats" and reading.is_record_stat(v)]
        stale = [c for c in aligned.coords if record and reading.is_record_stat(c)]
        aligned = aligned.drop_vars([*record, *stale, *reading.SAMPLE_DIMS], errors="ignore")
        groups[name] = aligned.isel(indexers).assign_coords(labels)
    groups["posterior"] = groups["posterior"].assign_attrs({reading.RESAMPLED: 1})
    return from_groups(groups, like=idata)
