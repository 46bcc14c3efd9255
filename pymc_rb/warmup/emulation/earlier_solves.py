"""Learning from the solves that earlier runs left in a file.

Those are rows of a box's inputs and outputs. They belong to no point of this model, which may have
other parameters than the model that made them.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_rb.approximation.emulator import logged
from pymc_rb.boxes.dispatcher import Box
from pymc_rb.model.remainder import Remainder
from pymc_rb.numerics.rounding import in_single_precision
from pymc_rb.warmup.space import Space

MOST_ROWS, MOST_NUMBERS = 6000, 2**25  # of the latest, for each box
OFF_THE_SPAN = 1e-6
PULL_TO_CENTRE = 1e-6


class Rows(NamedTuple):
    """One box's, flattened and in the order in which they were solved. A failure gives NaN."""

    inputs: np.ndarray
    outputs: np.ndarray


def counts_of(boxes: Sequence[Box]) -> list[int]:
    """Return the length of each box's file, so that a run can ignore whatever is added later."""
    return [0 if box.op.kept is None else len(box.op.kept.file) for box in boxes]


def rows_for(box: Box, last: int, reachable: np.ndarray, positive: np.ndarray, width: int) -> Rows:
    """Return a box's rows that have `width` outputs, and inputs like the `reachable` ones."""
    count = min(MOST_ROWS, MOST_NUMBERS // width)
    found = box.op.kept.earlier(box.bound, last) if box.op.kept and last else ()
    inputs, outputs = [], []
    for own_inputs, own_outputs in itertools.islice(found, count):
        is_bare = box.op.declared.is_bare(own_outputs)
        flat = _flat(own_inputs), np.full(width, np.nan) if is_bare else _flat(own_outputs)
        if (len(flat[0]), len(flat[1])) == (reachable.shape[1], width):
            inputs.append(np.where(np.isinf(flat[0]), 0.0, flat[0]))
            outputs.append(in_single_precision(flat[1]))  # as the pool has them
    rows = Rows(
        np.reshape(inputs[::-1], (-1, reachable.shape[1])), np.reshape(outputs[::-1], (-1, width))
    )
    is_usable = _in_span(logged(rows.inputs, positive), logged(reachable, positive))
    return Rows(rows.inputs[is_usable], rows.outputs[is_usable])


def points_for(
    remainder: Remainder, inputs: np.ndarray, z: np.ndarray, positive: np.ndarray, space: Space
) -> np.ndarray:
    """Return the points whose boxes come nearest to some rows of inputs, starting from rows z."""
    target, z, size = logged(inputs, positive), z.copy(), space.size
    scale = np.ptp(target, axis=0) + 1e-3 * np.abs(target).max(axis=0) + 1e-300
    start = z[:, :size].copy()

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        u = flat.reshape(-1, size)
        z[:, :size] = start + space.scale * u
        found, gradient = remainder.inputs(z), np.zeros(z.shape)
        gap = np.nan_to_num(
            (logged(found, positive) - target) / scale, nan=1e3, posinf=1e3, neginf=-1e3
        )
        remainder.add_pulled_back(z, gap / scale / np.where(positive, found, 1.0), gradient)
        slope = np.nan_to_num(gradient[:, :size]) * space.scale + PULL_TO_CENTRE * u
        return (np.vdot(gap, gap) + PULL_TO_CENTRE * np.vdot(u, u)) / 2, slope.ravel()

    options = {"maxfun": 500}
    u = optimize.minimize(
        loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
    ).x
    return start + space.scale * np.round(u.reshape(-1, size), 4)


def _flat(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ravel(own) for own in arrays], dtype=float)


def _in_span(rows: np.ndarray, reachable: np.ndarray) -> np.ndarray:
    """An emulator cannot tell apart rows that differ only where this model never varies."""
    centred = reachable - reachable[0]
    scale = np.abs(centred).max(axis=0) + 1e-3 * np.abs(reachable[0]) + 1e-300
    _, sizes, axes = np.linalg.svd(centred / scale, full_matrices=False)
    span, u = axes[sizes > OFF_THE_SPAN], (rows - reachable[0]) / scale
    return np.abs(u - u @ span.T @ span).max(axis=1, initial=0) < 100 * OFF_THE_SPAN
