"""`plot_pair`. The contours are drawn by corner, which takes weights."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import ndimage

from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.plots.axes import REFERENCE, library, text_options, write_ticks_in_full
from pymc_rb.plots.elements import Elements, add_caveats
from pymc_rb.plots.marginals import draw_density, visible_range
from pymc_rb.results.draws import Draws, select_variables
from pymc_rb.results.layout import credible_interval

MAX_ELEMENTS = 20
BINS = 80
BANDWIDTHS = 1.0, 1.4, 2.0, 2.8, 4.0, 5.6  # in bins
# Of the squared density's integral. The error is mostly the peak's, and the bandwidth that suits
# that best leaves the outer contour jagged.
TOLERANCE = 0.015


def plot_pair(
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
    """Draw a weighted corner plot, and return its square grid of axes.

    Below the diagonal, contours enclose the densest 50% and `ci_prob` of each pair's mass. On it
    are the marginal densities with their credible intervals. The arguments are those of
    `plot_posterior`, but `ax` is a square grid, and `by_mode` colours only the diagonal.
    """
    kind, probability = credible_interval(ci_prob, ci_kind, hdi_prob)
    draws = Draws(idata, select_variables(idata, var_names, filter_vars, group, coords))
    elements = Elements(draws, labeller, method, MAX_ELEMENTS, circ_var_names)
    corner = library("corner")
    samples, references = elements.samples(), elements.references(ref_val)
    whole = [values.dtype.kind != "f" for values in elements.series]
    ranges = list(map(_range, samples, whole, references))
    weights, levels = draws.estimator(method).weights.ravel(), sorted({0.5, probability})
    axes = _grid(len(samples), ax, figsize)
    # A whole number stands for the unit stretch around it.
    dither = np.random.default_rng(0).uniform(-0.5, 0.5, (len(samples), len(weights)))
    points = [h.ravel() + w * d for h, w, d in zip(elements.series, whole, dither, strict=True)]
    for row, column in zip(*np.tril_indices(len(samples)), strict=True):
        panel = axes[row, column]
        if row == column:
            draw_density(panel, samples[row], elements.parts(int(row)), whole[row], by_mode)
            panel.axvspan(*getattr(samples[row], kind)(probability), color="0.5", alpha=0.12, lw=0)
            panel.set(yticks=[], ylim=(0, None))
            panel.spines["left"].set_visible(False)
        else:
            if np.ptp(points[row]) and np.ptp(points[column]):
                extent = [ranges[column], ranges[row]]
                corner.hist2d(
                    points[column],
                    points[row],
                    bins=BINS,
                    range=extent,
                    weights=weights,
                    **_smoothing(points[column], points[row], weights, extent, levels),
                    ax=panel,
                    color="C0",
                    quiet=True,
                    plot_datapoints=False,
                    plot_density=False,
                    fill_contours=True,
                    contour_kwargs={"linewidths": 1},
                )
            panel.axhline(references[row], **REFERENCE)
            panel.set_ylim(ranges[row])
            write_ticks_in_full(panel.yaxis, 3, whole[row])
        panel.axvline(references[column], **REFERENCE)
        panel.set_xlim(ranges[column])
        write_ticks_in_full(panel.xaxis, 3, whole[column])
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(
            labelbottom=row == len(samples) - 1, labelleft=not column, labelsize="small"
        )
        panel.tick_params(axis="x", labelrotation=45)
    for i, label in enumerate(elements.labels):
        axes[-1, i].set_xlabel(label, **text_options(label))
        axes[i, 0].set_ylabel(label if i else "", **text_options(label))
    if ax is None:
        shares = " and ".join(f"{100 * level:g}%" for level in levels)
        note = f"contours: {shares}\nshaded: {100 * probability:g}% {kind.upper()}"
        axes[0, 0].figure.text(0.98, 0.98, note, ha="right", va="top", fontsize="small")
        axes[0, 0].figure.align_labels()
    add_caveats(axes, draws, method)
    return axes


def _smoothing(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, ranges: list[Any], shares: list[float]
) -> dict[str, Any]:
    """Return corner's `smooth`, and the `levels` at which contours hold `shares` of the draws.

    The bandwidths are the widest that least-squares cross-validation allows, so ridges stay thin.
    """
    halves = slice(len(x) // 2), slice(len(x) // 2, None)
    first, second = (
        np.histogram2d(x[h], y[h], BINS, ranges, weights=weights[h])[0] for h in halves
    )

    def error(bandwidth: tuple[float, float]) -> float:
        one, other = (ndimage.gaussian_filter(half, bandwidth) for half in (first, second))
        return float(np.sum(one * (one - 2 * second) + other * (other - 2 * first)))

    errors = {pair: error(pair) for pair in itertools.product(BANDWIDTHS, BANDWIDTHS)}
    least = min(errors.values())
    near_best = [pair for pair in errors if errors[pair] <= least + TOLERANCE * abs(least)]
    bandwidth = max(near_best, key=math.prod)
    # Smoothing spreads the mass, so corner's own shares would give contours that are too wide.
    smooth = ndimage.gaussian_filter(first + second, bandwidth).ravel()
    order = np.argsort(-smooth)
    drawn, smoothed = (np.cumsum(mass[order]) for mass in ((first + second).ravel(), smooth))
    levels = smoothed[drawn.searchsorted(np.multiply(shares, drawn[-1]))] / smoothed[-1]
    return {"smooth": bandwidth, "levels": levels}


def _range(sample: WeightedSample, whole: bool, reference: float) -> tuple[float, float]:
    low, high, _ = visible_range(sample)
    margin = 0.6 if whole or low == high else 0.02 * (high - low)
    return np.fmin(low, reference) - margin, np.fmax(high, reference) + margin


def _grid(size: int, ax: Any, figsize: Any) -> np.ndarray:
    if ax is None:
        side = min(1.2 + 1.7 * size, 1.2 + 1.15 * max(size, 9))
        width, height = figsize = figsize or (side, side)
        # Fixed margins, as a layout engine takes many seconds for hundreds of panels.
        margins = {
            "left": min(1 / width, 0.3),
            "bottom": min(1 / height, 0.3),
            "right": 0.98,
            "top": 0.98,
        }
        spacing = margins | {"wspace": 0.1, "hspace": 0.1}
        _, ax = library("matplotlib.pyplot").subplots(
            size, size, figsize=figsize, squeeze=False, gridspec_kw=spacing
        )
    if np.size(ax) != size**2:
        raise ValueError(f"This plot needs a {size} x {size} grid of axes; ax has {np.size(ax)}.")
    axes = np.reshape(ax, (size, size))
    for unused in axes[np.triu_indices(size, 1)]:
        unused.set_visible(False)
    return axes
