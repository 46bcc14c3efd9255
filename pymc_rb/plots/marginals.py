"""`plot_posterior` and `plot_forest`."""

from typing import Any

import numpy as np
from scipy import ndimage

from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.plots.axes import (
    MAX_PANELS,
    REFERENCE,
    hide_y_axis,
    text_options,
    titled_axes,
    write_ticks_in_full,
)
from pymc_rb.plots.elements import Elements, Part, add_caveats
from pymc_rb.results.digits import to_resolution
from pymc_rb.results.draws import Draws, select_variables
from pymc_rb.results.layout import credible_interval
from pymc_rb.results.warmup_report import MATTERS

MAX_ROWS, BINS = 400, 1024
# The bandwidth in sds, times the fifth root of the effective draws. The least squared error is at
# 1.06, where chance still often gives one mode a second peak.
SMOOTHING = 1.2


def plot_posterior(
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
    by_mode: bool = False,
    method: str = "auto",
    labeller: Any = None,
    figsize: tuple[float, float] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot each weighted marginal density, with its mean and credible interval.

    Whole-numbered variables get bars. The other arguments are those of `summary`.

    Parameters
    ----------
    ref_val : number, sequence or dict, optional
        A value to mark: one for all, one for each element, or by variable name.
    by_mode : bool, default False
        Draw each of the `modes` in its own colour, with an area that is its share.
    figsize : tuple, optional
    ax : array of Axes, optional
        Yours to draw on, one for each element.
    """
    kind, probability = credible_interval(ci_prob, ci_kind, hdi_prob)
    draws = Draws(idata, select_variables(idata, var_names, filter_vars, group, coords))
    elements = Elements(draws, labeller, method, MAX_PANELS, circ_var_names)
    references, means = elements.references(ref_val), elements.means()[0]
    axes = titled_axes(elements.labels, ax, figsize)
    for i, (panel, sample) in enumerate(zip(axes, elements.samples(), strict=True)):
        whole = elements.series[i].dtype.kind != "f"
        draw_density(panel, sample, elements.parts(i), whole, by_mode)
        ends, top = getattr(sample, kind)(probability), panel.get_ylim()[1]
        resolution = (ends[1] - ends[0]) / 50 or float(sample.values.std()) / 10
        mean, lower, upper, reference = (
            to_resolution(v, resolution) for v in (means[i], *ends, references[i])
        )
        interval = f"{100 * probability:g}% {kind.upper()} [{lower}, {upper}]"
        panel.plot(ends, [-0.04 * top] * 2, color="k", lw=3, label=interval, solid_capstyle="butt")
        panel.plot(means[i], -0.04 * top, "o", color="k", mfc="w", label=f"mean {mean}")
        if np.isfinite(references[i]):
            below = sample.edges[sample.values.searchsorted(references[i])] / sample.size
            label = f"{below:.1%} below {reference}"
            panel.plot([references[i]] * 2, [0, top], label=label, **REFERENCE)
        panel.set(yticks=[], ylim=(-0.09 * top, 1.45 * top))
        panel.legend(frameon=False, fontsize="small", loc="upper right")
        hide_y_axis(panel)
        write_ticks_in_full(panel.xaxis, whole=whole)
    add_caveats(axes, draws, method)
    return axes


def plot_forest(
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
    """Plot each element's weighted mean, 50% interval and credible interval, on one axis.

    The arguments are those of `plot_posterior`, apart from `by_mode`.
    """
    kind, probability = credible_interval(ci_prob, ci_kind, hdi_prob)
    draws = Draws(idata, select_variables(idata, var_names, filter_vars, group, coords))
    elements = Elements(draws, labeller, method, MAX_ROWS, circ_var_names)
    samples, references = elements.samples(), elements.references(ref_val)
    rows, title = np.arange(len(samples)), f"mean, 50% and {100 * probability:g}% {kind.upper()}"
    (panel,) = axes = titled_axes([title], ax, figsize or (6, 1.2 + 0.28 * len(rows)))
    for share, width in ((probability, 1.2), (0.5, 3.5)):
        ends = np.transpose([getattr(sample, kind)(share) for sample in samples])
        panel.hlines(rows, *ends, color="C0", lw=width)
    panel.plot(elements.means()[0], rows, "o", color="C0", mfc="w", ms=5)
    panel.vlines(references, rows - 0.5, rows + 0.5, **REFERENCE)
    panel.set_yticks(rows, elements.labels)
    for tick, label in zip(panel.yaxis.get_major_ticks(), elements.labels, strict=True):
        tick.label1.set(**text_options(label))
    panel.set_ylim(len(rows) - 0.5, -0.5)
    hide_y_axis(panel)
    write_ticks_in_full(panel.xaxis)
    add_caveats(axes, draws, method)
    return axes


def visible_range(sample: WeightedSample) -> tuple[float, float, float]:
    """Return the ends of what to draw, and a robust sd. Heavy tails would squeeze the bulk."""
    values, quartiles = sample.values, (sample.quantile(0.25), sample.quantile(0.75))
    spread = min(values.std(), (quartiles[1] - quartiles[0]) / 1.34) or values.std()
    low = max(sample.quantile(2e-4), quartiles[0] - 12 * spread)
    return low, min(sample.quantile(1 - 2e-4), quartiles[1] + 12 * spread), spread


def draw_density(
    panel: Any, sample: WeightedSample, parts: list[Part], whole: bool, by_mode: bool = False
) -> None:
    """Draw a smoothed density, or bars for few whole numbers.

    Each mode is smoothed by its own spread, which would otherwise be swamped by their distance.
    """
    distinct, (low, high, _) = np.unique(sample.values), visible_range(sample)
    has_bars = low == high or (whole and len(distinct) <= 100)
    if not has_bars:  # a light mode may lie beyond what is drawn of one mode's tails
        ends = [visible_range(part.sample)[:2] for part in parts if part.share > MATTERS]
        low, high = min(low, *np.ravel(ends)), max(high, *np.ravel(ends))
    x = distinct if has_bars else np.linspace(low, high, 2 * BINS + 1)[1::2]
    heights = [_bars(part, x) if has_bars else _smoothed(part, low, high) for part in parts]
    curves: list[tuple[np.ndarray, str, str | None]] = [(np.sum(heights, axis=0), "C0", None)]
    if by_mode:
        curves = [
            (height, f"C{part.mode}", f"mode {part.mode}: {part.share:.0%}")
            for height, part in zip(heights, parts, strict=True)
        ]
    below = np.zeros(len(x))
    for height, colour, label in curves:
        if has_bars:
            panel.bar(x, height, bottom=below, color=colour, alpha=0.7, label=label)
            below = below + height
        else:
            panel.plot(x, height, color=colour, label=label)
            panel.fill_between(x, height, color=colour, alpha=0.15, lw=0)


def _masses(part: Part) -> np.ndarray:
    return part.share * np.diff(part.sample.edges) / part.sample.size


def _bars(part: Part, distinct: np.ndarray) -> np.ndarray:
    return np.bincount(distinct.searchsorted(part.sample.values), _masses(part), len(distinct))


def _smoothed(part: Part, low: float, high: float) -> np.ndarray:
    mass = np.histogram(part.sample.values, BINS, (low, high), weights=_masses(part))[0]
    step = (high - low) / BINS
    bandwidth = SMOOTHING * visible_range(part.sample)[2] * part.effective**-0.2
    return ndimage.gaussian_filter1d(mass, max(bandwidth / step, 0.5), mode="reflect") / step
