"""Every difference between ArviZ 0.23 (`InferenceData`) and 1.x (`DataTree`)."""

import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import arviz as az
import xarray as xr

from pymc_rb.stored.record import ESTIMATES_GROUP

LEGACY = az.__version__.startswith("0.")
METRIC_DIM = "metric" if LEGACY else "summary"
_MEAN_DIAGNOSTICS = ["mcse_mean", "mcse_sd"], ["ess_bulk", "ess_tail", "r_hat"]
_MEDIAN_DIAGNOSTICS = ["mcse_median"], ["ess_median", "ess_tail", "r_hat"]


def group_names(idata: Any) -> list[str]:
    """Return the names of the groups."""
    if isinstance(idata, xr.DataTree) and (idata.children or not idata.data_vars):
        return list(idata.children)
    if LEGACY and isinstance(idata, az.InferenceData):
        return list(idata.groups())
    if isinstance(idata, xr.DataTree | xr.Dataset | xr.DataArray):
        raise TypeError(
            "This is only one part of a result, and the weights come from its sample_stats. Pass "
            "the whole of what pm.sample returns: idata, not idata.posterior. Choose within it by "
            "group= and var_names=."
        )
    raise TypeError(
        "Expected the InferenceData or DataTree that pm.sample returns, with its sample_stats; "
        f"got {type(idata).__name__}."
    )


def get_group(idata: Any, name: str) -> xr.Dataset:
    """Return a group as a Dataset."""
    if name not in (names := group_names(idata)):
        raise ValueError(f"There is no group {name!r}. Choose from {names}.")
    return idata[name].to_dataset() if isinstance(idata, xr.DataTree) else idata[name]


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group in place."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
            idata.add_groups({name: dataset})


def set_estimates(idata: Any, estimates: xr.Dataset) -> None:
    """Add or replace the group of estimates, which has no chains and draws."""
    set_group(idata, ESTIMATES_GROUP, estimates)
    if LEGACY and type(idata) is az.InferenceData:
        idata.__class__ = import_module("pymc_rb.results.legacy_container").InferenceData


def from_groups(groups: Mapping[str, xr.Dataset], like: Any = None) -> Any:
    """Return the groups in the container that `like` is, or else the installed ArviZ's."""
    installed = az.InferenceData if LEGACY else xr.DataTree
    idata = installed() if like is None else type(like)()
    for name, dataset in groups.items():
        set_group(idata, name, dataset)
    return idata


def default_labeller() -> Any:
    """Return ArviZ's standard labeller."""
    return import_module("arviz.labels" if LEGACY else "arviz_base.labels").BaseLabeller()


def default_interval() -> tuple[str, float]:
    """Return the kind and probability of ArviZ's default credible interval."""
    return "hdi" if LEGACY else az.rcParams["stats.ci_kind"], az.rcParams["stats.ci_prob"]


def default_rounding() -> int | str:
    """Return ``stats.round_to`` if the user has set it, and otherwise "auto"."""
    if LEGACY:
        return "auto"
    chosen = az.rcParams["stats.round_to"]
    stock = import_module("arviz_base.rcparams").defaultParams["stats.round_to"][0]
    return "auto" if chosen == stock else chosen or "none"


def interval_columns(kind: str, probability: float) -> list[str]:
    """Return `az.summary`'s names for an interval's ends."""
    if LEGACY:
        return [f"{kind}_{50 * (1 + sign * probability):g}%" for sign in (-1, 1)]
    return [f"{kind}{int(probability * 100)}_{end}" for end in ("lb", "ub")]


def diagnostic_columns(median: bool) -> list[str]:
    """Return `az.summary`'s diagnostic columns in its order."""
    errors, others = _MEDIAN_DIAGNOSTICS if median else _MEAN_DIAGNOSTICS
    return errors + others if LEGACY else others + errors


def tail_probabilities() -> tuple[float, float]:
    """Return the quantiles whose smaller ESS is ``ess_tail``."""
    tail = 0.05 if LEGACY else 1 - az.rcParams["stats.ci_prob"]
    return tail, 1 - tail
