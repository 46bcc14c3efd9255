"""Plots of the estimates' Monte Carlo error, and of the weights."""

from typing import Any

import numpy as np
from scipy import special

from pymc_rb.estimation.methods import METHODS, balance, check_method
from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.plots.axes import (
    COLOURS,
    MAX_PANELS,
    REFERENCE,
    hide_y_axis,
    text_options,
    titled_axes,
    write_ticks_in_full,
)
from pymc_rb.plots.elements import Elements, add_caveats
from pymc_rb.results.arviz_versions import default_labeller
from pymc_rb.results.draws import Draws, select_variables, whole_posterior
from pymc_rb.results.layout import credible_interval

RUNNING_POINTS = 8


def plot_estimates(
    idata: Any,
    var_names: str | list[str] | None = None,
    *,
    filter_vars: str | None = None,
    group: str = "posterior",
    coords: dict[str, Any] | None = None,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    hdi_prob: float | None = None,
    ref_val: Any = None,
    circ_var_names: str | list[str] | None = None,
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot every method's estimate of each mean, side by side, with its Monte Carlo error.

    The method that "auto" picks is marked. The bars are symmetric, and cover `ci_prob`, by
    default 95%. The other arguments are those of `plot_posterior`.
    """
    reach = _reach(ci_prob, ci_kind, hdi_prob)
    draws = Draws(idata, select_variables(idata, var_names, filter_vars, group, coords))
    elements = Elements(draws, labeller, "auto", MAX_PANELS, circ_var_names)
    references, default = elements.references(ref_val), draws.estimator("auto").method
    axes = titled_axes(elements.labels, ax, figsize, height=2.2)
    asked = [method for method in METHODS if method != "rb_cv" or draws.run.has_alpha0]
    methods = list(dict.fromkeys(draws.run.estimator(method).method for method in asked))
    for row, method in enumerate(methods):
        found = elements.means("auto" if method == default else method)
        for panel, mean, mcse in zip(axes, *found, strict=True):
            panel.errorbar(
                mean, row, xerr=reach * mcse, fmt="o", ms=4, capsize=4, c=COLOURS[method]
            )
    names = [f"{method} (auto)" if method == default else method for method in methods]
    for panel, reference in zip(axes, references, strict=True):
        if np.isfinite(reference):
            panel.axvline(reference, **REFERENCE)
        panel.set_yticks(range(len(names)), names)
        panel.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"posterior mean ± {reach:g} MCSE")
        hide_y_axis(panel)
        write_ticks_in_full(panel.xaxis, 3)
    add_caveats(axes, draws, "auto")
    return axes


def plot_running(
    idata: Any,
    var_names: str | list[str] | None = None,
    *,
    filter_vars: str | None = None,
    group: str = "posterior",
    coords: dict[str, Any] | None = None,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    hdi_prob: float | None = None,
    ref_val: Any = None,
    circ_var_names: str | list[str] | None = None,
    method: str = "auto",
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot the plain and the weighted mean against the draws per chain, with error bands.

    Each point uses only the draws up to there. The arguments are those of `plot_estimates`.
    """
    reach = _reach(ci_prob, ci_kind, hdi_prob)
    draws = Draws(idata, select_variables(idata, var_names, filter_vars, group, coords))
    elements = Elements(draws, labeller, method, MAX_PANELS, circ_var_names)
    names = list(dict.fromkeys(["plain", method]))
    references, axes = elements.references(ref_val), titled_axes(elements.labels, ax, figsize)
    lengths = np.ceil(np.linspace(0, draws.run.shape[1], RUNNING_POINTS + 1)[1:]).astype(int)
    solved = draws.run.records[0].solved.sum(axis=0).cumsum()
    lengths = np.unique(lengths[solved[lengths - 1] > 1] if draws.run.audit else lengths)
    parts = (
        Elements(
            Draws(idata, draws.data.isel(draw=slice(n))), None, method, MAX_PANELS, circ_var_names
        )
        for n in lengths
    )
    results = np.array([[part.means(name) for name in names] for part in parts])
    for panel, reference, found in zip(
        axes, references, results.transpose(3, 1, 2, 0), strict=True
    ):
        if np.isfinite(reference):
            panel.axhline(reference, **REFERENCE)
        for name, (mean, mcse) in zip(names, found, strict=True):
            panel.plot(lengths, mean, color=COLOURS[name], label=name)
            band = mean - reach * mcse, mean + reach * mcse
            panel.fill_between(lengths, *band, color=COLOURS[name], alpha=0.25, lw=0)
        panel.set(xlabel="draws per chain", ylabel=f"mean ± {reach:g} MCSE")
        write_ticks_in_full(panel.xaxis)
        write_ticks_in_full(panel.yaxis)
    axes[0].legend(frameon=False)
    draws.estimator(method)
    add_caveats(axes, draws, method)
    return axes


def plot_weights(
    idata: Any,
    *,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    hdi_prob: float | None = None,
    method: str = "auto",
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot the weights' histogram, and the share of all weight that the heaviest draws hold.

    A curve that leaps up at the left means that a few draws decide the estimates. The interval
    that holds `ci_prob` of the weights is marked. The arguments are those of `plot_posterior`.
    """
    check_method(method)
    kind, probability = credible_interval(ci_prob, ci_kind, hdi_prob)
    draws = whole_posterior(idata)
    estimator = draws.estimator(method)
    weights, colour = np.sort(estimator.weights, axis=None)[::-1], COLOURS[estimator.method]
    titles = [f"{estimator.method} weights", f"Kish's effective share: {balance(weights):.0%}"]
    histogram, curve = axes = titled_axes(titles, ax, figsize)
    histogram.hist(weights, np.linspace(0, 1.02 * weights[0], 50), log=True, color=colour)
    ends = getattr(WeightedSample(weights, np.ones(len(weights))), kind)(probability)
    marks = histogram.vlines(ends, *histogram.get_ylim(), color="k", ls=":")
    histogram.legend([marks], [f"{100 * probability:g}% {kind.upper()}"], frameon=False)
    label = (labeller or default_labeller()).make_label_flat("weight", {}, {})
    histogram.set_xlabel(f"{label} (mean 1)", **text_options(label))
    histogram.set_ylabel("draws")
    shares = np.append(0, np.cumsum(weights)) / weights.size
    curve.plot(np.linspace(0, 1, len(shares)), shares, color=colour, label=estimator.method)
    curve.plot([0, 1], [0, 1], ":", color=COLOURS["plain"], label="equal weights")
    curve.set(xlabel="share of draws, heaviest first", ylabel="share of weight")
    curve.legend(frameon=False, loc="lower right")
    add_caveats(axes, draws, method)
    return axes


def _reach(ci_prob: float | None, ci_kind: str | None, hdi_prob: float | None) -> float:
    """Return the half-width of an error bar, in MCSEs."""
    given = ci_prob is not None or hdi_prob is not None
    _, probability = credible_interval(ci_prob if given else 0.95, ci_kind, hdi_prob)
    return round(float(special.ndtri((1 + probability) / 2)), 2)
