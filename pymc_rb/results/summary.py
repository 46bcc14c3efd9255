"""`summary`: ArviZ's table, weighted."""

import numbers
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.methods import check_method
from pymc_rb.results import arviz_versions as versions
from pymc_rb.results.draws import (
    Columns,
    Draws,
    element_labels,
    select_variables,
    series_of,
    without_draws,
)
from pymc_rb.results.layout import Layout, check_choice
from pymc_rb.results.modes import note_on_means
from pymc_rb.results.reading import SAMPLE_DIMS
from pymc_rb.results.reliability import warn_if_unreliable
from pymc_rb.results.table import LongSummaryTable, SummaryTable

_ARVIZ_DEFAULTS: dict[str, tuple[Any, ...]] = {
    "extend": (True,),
    "stat_funcs": (None,),
    "index_origin": (None,),
    "order": (None,),
}


def summary(
    idata: Any,
    var_names: str | list[str] | None = None,
    filter_vars: str | None = None,
    group: str = "posterior",
    *,
    coords: dict[str, Any] | None = None,
    kind: str = "all",
    stat_focus: str = "mean",
    fmt: str = "wide",
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    hdi_prob: float | None = None,
    round_to: int | str | None = "auto",
    skipna: bool = False,
    labeller: Any = None,
    method: str = "auto",
    sample_dims: Any = None,
    circ_var_names: str | list[str] | None = None,
    **unsupported: Any,
) -> pd.DataFrame | xr.Dataset:
    """Return the installed `arviz.summary`'s table for the weighted draws, plus ``gain``.

    MCSE and ESS allow for both autocorrelation and weights. ``r_hat`` is the unweighted
    chains' own. ``gain`` is the plain average's squared MCSE over this method's, for the mean
    (or the median). ``attrs["method"]`` and ``attrs["reason"]`` say what was used and why, and
    ``attrs["warmup"]`` what warm-up spent, found and could not rule out. ``attrs["noise_sd"]``
    is there if the log density was noisy, and ``attrs["modes"]`` if a mean lies between modes.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling with `RBMetropolis`.
    var_names, filter_vars, group, coords, skipna, labeller
        As for `arviz.summary`. Any group whose draws follow the posterior's will do.
    kind : {"all", "stats", "diagnostics"}
        With the ending "_median", or with ``stat_focus="median"``, describe the median.
    fmt : {"wide", "long", "xarray"}
    ci_prob, ci_kind : float and {"eti", "hdi"}, optional
        The credible interval; ArviZ's default otherwise. ``hdi_prob=p`` sets both.
    round_to : int or str, default "auto"
        "auto" keeps full precision and prints the digits that the MCSE supports, unless you have
        set ArviZ's ``stats.round_to``. "none" returns a plain DataFrame. A number rounds to
        decimals, and "3g" to significant digits.
    method : {"auto", "plain", "rb", "rb_cv", "calibrated"}
        As for `weights`.
    sample_dims : optional
        Can only be chain and draw, as the weights belong to those.
    circ_var_names : list of str, optional
        Angles, in radians. They get a circular mean and sd, and intervals that may span the cut at
        pi, whose lower end is then the larger number.

    Examples
    --------
    >>> summary(idata, ["slope"], ci_prob=0.95)
    """
    check_method(method)
    _check_arviz_arguments(sample_dims, unsupported)
    check_choice("fmt", fmt, ("wide", "long", "xarray"))
    layout = Layout.of(kind, stat_focus, ci_prob, ci_kind, hdi_prob)
    if round_to in ("auto", None):
        round_to = versions.default_rounding()
    rounded = _rounding(round_to)
    draws = Draws(
        idata, select_variables(idata, var_names, filter_vars, group or "posterior", coords)
    )
    angles = draws.angles(circ_var_names)
    results: dict[Any, Columns] = {name: {} for name in draws.data.data_vars}
    for own, names in (
        (layout, [name for name in results if name not in angles]),
        (replace(layout, circular=True), angles),
    ):
        found = draws.evaluate(method, own.compute, names=names) if names else {}
        if skipna:
            _fill_skipping_nan(draws, method, own, found)
        results |= found
    warn_if_unreliable(draws, method, results)

    attrs = draws.attrs | ({"warmup": "\n".join(draws.warmup_in_words)} if draws.reports else {})
    if noise_sd := max(float(record.noise_sd.max()) for record in draws.run.records):
        attrs["noise_sd"] = noise_sd
    if layout.with_stats and not layout.median and (note := note_on_means(draws)):
        attrs["modes"] = note
    tables = {
        name: rounded(np.column_stack([columns[column] for column in layout.columns]))
        for name, columns in results.items()
    }
    if fmt == "wide":
        labels = [label for name in tables for label in element_labels(draws.data[name], labeller)]
        frame = SummaryTable if round_to == "auto" else pd.DataFrame
        table = frame(np.concatenate(list(tables.values())), labels, layout.columns)
        table.attrs = attrs
        return table
    metric = xr.DataArray(layout.columns, dims=versions.METRIC_DIM, name=versions.METRIC_DIM)
    arrays = {
        name: xr.concat([without_draws(draws.data[name], column) for column in values.T], metric)
        for name, values in tables.items()
    }
    dataset = xr.Dataset(arrays, attrs=attrs)
    if fmt == "xarray":
        return dataset
    dims = dict.fromkeys([metric.name, *(dim for array in arrays.values() for dim in array.dims)])
    long = dataset.to_dataframe(list(dims)).reset_index().set_index(metric.name).rename_axis(None)
    if round_to == "auto":
        long = LongSummaryTable(long)
    long.attrs = attrs | {"dims": list(dims)[1:]}
    return long


def _fill_skipping_nan(
    draws: Draws, method: str, layout: Layout, results: dict[Any, Columns]
) -> None:
    """Describe the draws that are not NaN. As in ArviZ, their diagnostics stay NaN."""
    if not layout.with_stats:
        return
    weights = draws.estimator(method).weights
    for name, columns in results.items():
        series = series_of(draws.data[name])
        for i in np.flatnonzero(np.isnan(columns[layout.stat_columns[0]])):
            kept = ~np.isnan(series[i])
            h, w = series[i][kept][None, None].astype(float), weights[kept][None]
            if w.any() and np.isfinite(h).all():
                estimator = Estimator(method, w / w.mean())
                stats = layout.stats(estimator, *layout.ordered(estimator, h))
                for column, value in stats.items():
                    columns[column][i] = value[0]


def _rounding(round_to: int | str | None) -> Any:
    if round_to in ("auto", None, "none", "None"):
        return lambda values: values
    if isinstance(round_to, numbers.Integral):
        return lambda values: np.round(values, round_to)
    if isinstance(round_to, str) and re.fullmatch(r"\d+g", round_to):
        return np.vectorize(lambda value: float(f"{value:.{round_to}}"), otypes=[float])
    raise ValueError(f"round_to must be 'auto', 'none', decimals or like '3g'; got {round_to!r}.")


def _check_arviz_arguments(sample_dims: Any, others: dict[str, Any]) -> None:
    """Take those of `arviz.summary`'s other arguments that ask for what is done anyway."""
    dims = [sample_dims] if isinstance(sample_dims, str) else sample_dims
    if dims is not None and set(dims) != set(SAMPLE_DIMS):
        raise ValueError(
            f"sample_dims must be chain and draw, to which the weights belong; got {dims}. For one "
            "chain's table, pass idata.sel(chain=[0])."
        )
    for name, value in others.items():
        if name not in _ARVIZ_DEFAULTS:
            raise TypeError(f"summary has no argument {name!r}. See help(pymc_rb.summary).")
        if value not in _ARVIZ_DEFAULTS[name]:
            raise ValueError(
                f"{name}={value!r} cannot be applied to weighted draws. Use expectation() for a "
                "statistic of your own, or arviz.summary on resample(idata)."
            )
