"""Matplotlib set-up that the plots share."""

import math
from typing import Any

import numpy as np

from pymc_rb.reporting.digits import to_resolution
from pymc_rb.reporting.draws import Draws, element_labels, series_of

MAX_PANELS = 40
COLOURS = {"plain": "0.45", "rb": "C1", "rb_cv": "C2", "calibrated": "C0", "auto": "C0"}


def labelled_series(draws: Draws) -> list[tuple[str, np.ndarray]]:
    """Return each element's label and draws, refusing what cannot be drawn."""
    count = sum(len(series_of(variable)) for variable in draws.data.data_vars.values())
    if not 0 < count <= MAX_PANELS:
        raise ValueError(
            f"That would be {count} panels. Choose 1 to {MAX_PANELS} with var_names= or coords=."
        )
    elements = [
        (label, np.asarray(values))
        for variable in draws.data.data_vars.values()
        for label, values in zip(element_labels(variable), series_of(variable), strict=True)
    ]
    if bad := [label for label, values in elements if not np.isfinite(values).all()]:
        raise ValueError(f"{bad} have draws that are not finite. Leave them out with var_names=.")
    return elements


def titled_axes(titles: list[str], ax: Any, height: float = 2.8) -> np.ndarray:
    """Return one axes per title, new or the user's, in ArviZ's spare style."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or this package's 'plot' extra."
        ) from error
    if ax is None:
        columns = 2 if len(titles) == 4 else min(len(titles), 3)
        rows = math.ceil(len(titles) / columns)
        size = (4.4 * columns, height * rows)
        _, ax = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
        for unused in ax.flat[len(titles) :]:
            unused.remove()
    axes = np.ravel(ax)[: len(titles)]
    if len(axes) < len(titles):
        raise ValueError(f"This plot needs {len(titles)} axes, and ax has {len(axes)}.")
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, parse_math=False, usetex=False)  # a name is text, whatever its $
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(axis="x", nbins=5)
    return axes


def hide_y_axis(panel: Any) -> None:
    """Remove a vertical axis that carries no numbers."""
    panel.spines["left"].set_visible(False)
    panel.tick_params(left=False)


def write_ticks_in_full(axis: Any, room: int = 40) -> None:
    """Label ticks with no offset, which would overprint a title, in `room` characters in all."""
    from matplotlib.ticker import FuncFormatter

    def label(value: float, _: Any = None) -> str:
        ticks = axis.get_majorticklocs()
        step = abs(ticks[1] - ticks[0]) if len(ticks) > 1 else 0.0
        return to_resolution(value, 1.001 * step)

    low, high = axis.get_view_interval()
    width = max(len(to_resolution(end, abs(high - low) / 10)) for end in (low, high)) + 2
    bins = 5 if axis.axis_name == "y" else min(max(room // width, 2), 5)
    axis.get_major_locator().set_params(nbins=bins, steps=[1, 2, 5, 10])
    axis.set_major_formatter(FuncFormatter(label))
