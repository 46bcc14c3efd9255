"""Plots of weighted draws. Each returns its matplotlib axes, and takes yours as ``ax``."""

from typing import Any

import numpy as np
from scipy import ndimage

from pymc_rb.estimation import statistics
from pymc_rb.estimation.methods import METHODS, Run, balance, check_method
from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.reporting.arviz_versions import get_group
from pymc_rb.reporting.digits import to_resolution
from pymc_rb.reporting.draws import Draws, select_variables
from pymc_rb.reporting.panels import (
    COLOURS,
    hide_y_axis,
    labelled_series,
    titled_axes,
    write_ticks_in_full,
)
from pymc_rb.reporting.reliability import warn_if_unreliable
from pymc_rb.reporting.summary import credible_interval

_BAR = "± 1.96 MCSE"


def plot_posterior(
    idata: Any, var_names: str | list[str] | None = None, *, filter_vars: str | None = None,
    group: str = "posterior", coords: dict[str, Any] | None = None, ci_prob: float | None = None,
    ci_kind: str | None = None, method: str = "auto", ax: Any = None,
) -> np.ndarray:  # fmt: skip
    """Plot each weighted marginal density, with its mean and credible interval.

    The arguments are those of `summary`. Whole-numbered variables get bars.
    """
    check_method(method)
    kind, probability = credible_interval(ci_prob, ci_kind)
    draws = Draws(idata, select_variables(idata, var_names, filter_vars, group, coords))
    elements = labelled_series(draws)
    axes = titled_axes([label for label, _ in elements], ax)
    for panel, (_, values) in zip(axes, elements, strict=True):
        h = values[None].astype(float)
        estimator = draws.estimator(method, bool(draws.run.changes_while_held(h)[0]))
        sample = WeightedSample(h, estimator.weights)
        _draw_density(panel, sample, discrete=values.dtype.kind != "f")
        (lower, upper), mean = getattr(sample, kind)(probability), estimator.mean(h)[0]
        resolution = (upper - lower) / 50 or float(h.std()) / 10
        ends = ", ".join(to_resolution(end, resolution) for end in (lower, upper))
        interval = f"{100 * probability:g}% {kind.upper()} [{ends}]"
        top = panel.get_ylim()[1]
        panel.plot([lower, upper], [-0.04 * top] * 2, color="k", lw=3, label=interval)
        panel.plot(
            mean,
            -0.04 * top,
            "o",
            color="k",
            mfc="w",
            label=f"mean {to_resolution(mean, resolution)}",
        )
        panel.set(yticks=[], ylim=(-0.09 * top, 1.3 * top))
        panel.legend(frameon=False, fontsize="small", loc="upper right")
        hide_y_axis(panel)
        write_ticks_in_full(panel.xaxis)
    warn_if_unreliable(draws, method, {})
    return axes


def plot_estimates(
    idata: Any, var_names: str | list[str] | None = None, *, filter_vars: str | None = None,
    group: str = "posterior", coords: dict[str, Any] | None = None, ax: Any = None,
) -> np.ndarray:  # fmt: skip
    """Plot every method's estimate of each mean, side by side, with its 95% Monte Carlo error.

    The method that "auto" picks is marked. The arguments are those of `summary`.
    """
    draws = Draws(idata, select_variables(idata, var_names, filter_vars, group, coords))
    elements = labelled_series(draws)
    axes = titled_axes([label for label, _ in elements], ax, height=2.2)
    h = np.array([values for _, values in elements], dtype=float)
    default = draws.estimator("auto").method
    asked = [method for method in METHODS if method != "rb_cv" or draws.run.has_alpha0]
    estimators = {e.method: e for e in map(draws.run.estimator, asked)}
    for row, (method, estimator) in enumerate(estimators.items()):
        result = statistics.mean(estimator, h)
        for panel, mean, mcse in zip(axes, result.estimate, result.mcse, strict=True):
            panel.errorbar(mean, row, xerr=1.96 * mcse, fmt="o", ms=4, capsize=4, c=COLOURS[method])
    names = [f"{method} (auto)" if method == default else method for method in estimators]
    for panel in axes:
        panel.set_yticks(range(len(names)), names)
        panel.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"posterior mean {_BAR}")
        hide_y_axis(panel)
        write_ticks_in_full(panel.xaxis)
    warn_if_unreliable(draws, "auto", {})
    return axes


def plot_running(
    idata: Any, var_names: str | list[str] | None = None, *, filter_vars: str | None = None,
    group: str = "posterior", coords: dict[str, Any] | None = None, method: str = "auto",
    ax: Any = None,
) -> np.ndarray:  # fmt: skip
    """Plot the plain and the weighted mean against the draws per chain, with 95% error bands.

    Each point uses only the draws up to there. The arguments are those of `summary`.
    """
    check_method(method)
    draws = Draws(idata, select_variables(idata, var_names, filter_vars, group, coords))
    elements = labelled_series(draws)
    axes = titled_axes([label for label, _ in elements], ax)
    h = np.array([values for _, values in elements], dtype=float)
    lengths = np.unique(np.ceil(np.linspace(0, h.shape[-1], 21)[1:]).astype(int))
    for name in dict.fromkeys(["plain", method]):
        runs = (Run([record.first(n) for record in draws.run.records]) for n in lengths)
        results = [statistics.mean(run.estimator(name), h[..., : run.shape[1]]) for run in runs]
        means, errors, _ = np.transpose(results, (1, 2, 0))
        for panel, mean, mcse in zip(axes, means, errors, strict=True):
            panel.plot(lengths, mean, color=COLOURS[name], label=name)
            band = mean - 1.96 * mcse, mean + 1.96 * mcse
            panel.fill_between(lengths, *band, color=COLOURS[name], alpha=0.25, lw=0)
            panel.set(xlabel="draws per chain", ylabel=f"mean {_BAR}")
            write_ticks_in_full(panel.yaxis)
    axes[0].legend(frameon=False)
    draws.estimator(method)
    warn_if_unreliable(draws, method, {})
    return axes


def plot_weights(idata: Any, *, method: str = "auto", ax: Any = None) -> np.ndarray:
    """Plot the weights' histogram, and the share of all weight that the heaviest draws hold.

    A curve that leaps up at the left means that a few draws decide the estimates.
    """
    check_method(method)
    draws = Draws(idata, get_group(idata, "posterior"))
    estimator = draws.estimator(method)
    weights, colour = np.sort(estimator.weights, axis=None)[::-1], COLOURS[estimator.method]
    titles = [f"{estimator.method} weights", f"Kish's effective share: {balance(weights):.0%}"]
    histogram, curve = axes = titled_axes(titles, ax)
    histogram.hist(weights, np.linspace(0, 1.02 * weights[0], 50), log=True, color=colour)
    histogram.set(xlabel="weight (mean 1)", ylabel="draws")
    shares = np.append(0, np.cumsum(weights)) / weights.size
    curve.plot(np.linspace(0, 1, len(shares)), shares, color=colour, label=estimator.method)
    curve.plot([0, 1], [0, 1], ":", color=COLOURS["plain"], label="equal weights")
    curve.set(xlabel="share of draws, heaviest first", ylabel="share of weight")
    curve.legend(frameon=False, loc="lower right")
    warn_if_unreliable(draws, method, {})
    return axes


def _draw_density(panel: Any, sample: WeightedSample, discrete: bool) -> None:
    values, weights = sample.values, np.diff(sample.edges) / sample.size
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) == 1 or (discrete and len(distinct) <= 100):
        panel.bar(distinct, np.bincount(index, weights), color="C0", alpha=0.7)
        panel.locator_params(axis="x", integer=discrete)
        return
    quartiles = sample.quantile(0.25), sample.quantile(0.75)
    spread = min(values.std(), (quartiles[1] - quartiles[0]) / 1.34) or values.std()
    # Heavy tails would squeeze the bulk into a few bins.
    ends = max(values[0], quartiles[0] - 12 * spread), min(values[-1], quartiles[1] + 12 * spread)
    mass, edges = np.histogram(values, 512, ends, weights=weights)
    step, bandwidth = edges[1] - edges[0], 0.9 * spread * len(distinct) ** -0.2  # Silverman's
    density = ndimage.gaussian_filter1d(mass, bandwidth / step, mode="reflect") / step
    panel.plot(edges[1:] - step / 2, density, color="C0")
    panel.fill_between(edges[1:] - step / 2, density, color="C0", alpha=0.15, lw=0)
