"""Matplotlib set-up that the plots share."""

import math
from importlib import import_module
from typing import Any

import numpy as np

from pymc_rb.results.digits import to_resolution

MAX_PANELS = 40
COLOURS = {"plain": "0.45", "rb": "C1", "rb_cv": "C2"}
COLOURS |= dict.fromkeys(("calibrated", "stratified", "audited", "auto"), "C0")
REFERENCE = {"color": "C3", "ls": "--", "lw": 1}


def library(name: str) -> Any:
    """Import a plotting library, or say how to get it."""
    try:
        import_module(name.partition(".")[0])
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This plot needs {name.partition('.')[0]}. Install it, or this package's 'plot' extra."
        ) from error


def text_options(label: str) -> dict[str, bool]:
    """Return the options under which valid mathematics is typeset and all else stays text."""
    try:
        is_math = label.count("$") > 1 and bool(
            library("matplotlib.mathtext").MathTextParser("path").parse(label)
        )
    except ValueError:
        is_math = False
    return {"parse_math": is_math, "usetex": False}


def titled_axes(titles: list[str], ax: Any, figsize: Any, height: float = 2.8) -> np.ndarray:
    """Return one axes per title, new or the user's, in ArviZ's spare style."""
    pyplot = library("matplotlib.pyplot")
    if ax is None:
        columns = 2 if len(titles) == 4 else min(len(titles), 3 if len(titles) < 13 else 4)
        rows = math.ceil(len(titles) / columns)
        size = figsize or (4.4 * columns, height * rows)
        _, ax = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
        for unused in ax.flat[len(titles) :]:
            unused.remove()
    axes = np.ravel(ax)[: len(titles)]
    if len(axes) < len(titles):
        raise ValueError(f"This plot needs {len(titles)} axes, and ax has {len(axes)}.")
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, **text_options(title))
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def hide_y_axis(panel: Any) -> None:
    """Remove a vertical axis that carries no numbers."""
    panel.spines["left"].set_visible(False)
    panel.tick_params(left=False)


def write_ticks_in_full(axis: Any, most: int | None = None, whole: bool = False) -> None:
    """Label up to `most` ticks, or as many as fit, with no offset: it would overprint a title."""
    ticker = library("matplotlib.ticker")

    def label(value: float, _: Any = None) -> str:
        ticks = axis.get_majorticklocs()
        step = abs(ticks[1] - ticks[0]) if len(ticks) > 1 else 0.0
        return to_resolution(value, 1.001 * step)

    if most is None:
        low, high = axis.get_view_interval()
        width = max(len(to_resolution(end, abs(high - low) / 10)) for end in (low, high)) + 2
        # Matplotlib's tick space is for labels of about five characters.
        most = 5 if axis.axis_name == "y" else min(max(5 * axis.get_tick_space() // width, 2), 6)
    axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole))
    axis.set_major_formatter(ticker.FuncFormatter(label))
