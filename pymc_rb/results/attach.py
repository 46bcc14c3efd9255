"""`attach`: storing every method's estimates beside the draws."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_rb.estimation import statistics
from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.methods import METHODS
from pymc_rb.results.arviz_versions import get_group, set_estimates, set_group
from pymc_rb.results.draws import Columns, Draws, numeric_draws, without_draws
from pymc_rb.results.reading import SAMPLE_DIMS, in_draw_order, require_record
from pymc_rb.results.reliability import warn_if_unreliable
from pymc_rb.stored import record

DEFAULT_WEIGHT = record.stat_name("default_weight")
_PROPOSAL_MODE = record.stat_name("proposal_mode")
_STATISTICS = ("mean", "mcse_mean", "sd", "mcse_sd", "ess_mean", "gain")
_NUMBERS = 2**22  # few at a time: the driver calls this with memory at its fullest


def attach(idata: Any) -> Any:
    """Add the group ``rb_estimates`` and the default weights, in place, and return `idata`.

    The group has a variable for each of the posterior's, with two more dimensions:
    ``estimator`` (the methods, and "auto") and ``statistic`` (mean, mcse_mean, sd, mcse_sd,
    ess_mean, gain). The weights are ``sample_stats["rb_default_weight"]``, and
    ``sample_stats["rb_mode"]`` has each draw's row in the table of `modes`. All these describe the
    draws as they are now, and nothing in this package reads them back.

    Examples
    --------
    >>> attach(idata)["rb_estimates"]["slope"].sel(estimator="auto", statistic="mean")
    """
    draws, plain = add_estimates(idata)
    warn_if_unreliable(draws, "auto", {n: {"chain_ess": plain[n]["ess_mean"]} for n in plain})
    return idata


def add_estimates(idata: Any) -> tuple[Draws, dict[Any, Columns]]:
    """Do `attach`'s work without its warnings; return the draws and their plain estimates."""
    require_record(idata)
    posterior = in_draw_order(get_group(idata, "posterior"), "The posterior")
    draws = Draws(idata, posterior[list(numeric_draws(posterior))])
    results = {"auto": draws.evaluate("auto", _compute, _NUMBERS)}
    default_weight = draws.per_draw(draws.estimator("auto").weights, DEFAULT_WEIGHT)
    attrs = draws.attrs
    # With one set of weights on all chains, "auto" has given what its method would.
    if len(draws.used) == 1 and draws.run.useful is draws.run and attrs["method"] in METHODS:
        results[attrs["method"]] = results["auto"]
    if draws.run.swept:
        results |= dict.fromkeys(METHODS[1:], results["auto"])
    auto_used = dict(draws.used)
    methods = [method for method in METHODS if method != "rb_cv" or draws.run.has_alpha0]
    for method in methods:
        draws.used = {}  # frees the weights of the method before
        if method not in results:
            results[method] = draws.evaluate(method, _compute, _NUMBERS)
    draws.used = auto_used

    set_estimates(idata, _estimates(draws, results, [*methods, "auto"]).assign_attrs(attrs))
    stats = get_group(idata, "sample_stats")
    dropped = {dim: 0 for dim in SAMPLE_DIMS if dim not in stats.dims}
    if record.MODE in stats and draws.run.records[0].version.max() == 3:
        stats = stats.assign({_PROPOSAL_MODE: stats.get(_PROPOSAL_MODE, stats[record.MODE])})
    modes = draws.per_draw(draws.modes.astype(np.int16), record.MODE).drop_attrs(deep=False)
    stats = stats.assign(
        {DEFAULT_WEIGHT: default_weight.isel(dropped), record.MODE: modes.isel(dropped)}
    )
    set_group(idata, "sample_stats", stats)
    return draws, results["plain"]


def _compute(estimator: Estimator, h: np.ndarray) -> Columns:
    mean, sd = statistics.mean_and_sd(estimator, h)
    return {
        "mean": mean.estimate,
        "mcse_mean": mean.mcse,
        "sd": sd.estimate,
        "mcse_sd": sd.mcse,
        "ess_mean": mean.ess,
    }


def _estimates(
    draws: Draws, results: dict[str, dict[Any, Columns]], methods: list[str]
) -> xr.Dataset:
    dims = []
    for dim in ("estimator", "statistic"):
        while dim in draws.data.variables or dim in draws.data.dims:
            dim += "_"
        dims.append(dim)
    arrays = {}
    for name, variable in draws.data.data_vars.items():
        rows = []
        for method in methods:
            columns = results[method][name]
            gain = statistics.gain(results["plain"][name]["mcse_mean"], columns["mcse_mean"])
            rows.append([(columns | {"gain": gain})[statistic] for statistic in _STATISTICS])
        element = without_draws(variable, gain)
        values: np.ndarray = np.array(rows).reshape(len(methods), len(_STATISTICS), *element.shape)
        arrays[name] = xr.DataArray(values, element.coords, (*dims, *element.dims))
    return xr.Dataset(arrays, dict(zip(dims, (methods, list(_STATISTICS)), strict=True)))
