"""Laplace's approximation at an optimum, and whether the density there is near enough to it."""

import numpy as np

from pymc_rb.warmup.modes import Mode
from pymc_rb.warmup.pool import Asks
from pymc_rb.warmup.search.quasi_newton import SPAN, ascend, is_sound, room_to_grow
from pymc_rb.warmup.space import Space

MOST_HESSIAN = 128  # coordinates; it costs d^2 / 2 calls
FAR_SPAN = 3.0  # in sds: far enough for a ridge to have curved away


def check_shape(mode: Mode) -> Asks[None]:
    """Mark a mode as irregular if, further out, a direction is far from Gaussian on both sides."""
    logp = yield mode.x + FAR_SPAN * np.concatenate([mode.root.T, -mode.root.T])
    drops = (mode.logp - logp).reshape(2, -1) / (FAR_SPAN**2 / 2)
    mode.regular &= bool(drops.min() > 0.1 and drops.min(axis=0).max() < 4)


def laplace(mode: Mode, space: Space) -> Asks[Mode]:
    """Return a mode with its whole curvature measured. That may show that the ascent must go on."""
    size = space.size
    for _ in range(5 if 1 < size <= MOST_HESSIAN else 0):
        axes, (i, j) = SPAN * mode.root.T, np.tril_indices(size, -1)
        rises = (yield mode.x + np.concatenate([axes, -axes, axes[i] + axes[j]])) - mode.logp
        if not rises.min() > -1e3:
            break
        up, down, across = np.split(rises, [size, 2 * size])
        curvature = np.diag(-(up + down))
        curvature[i, j] = up[i] + up[j] - across
        values, vectors = np.linalg.eigh(curvature / SPAN**2)
        # Third derivatives can make a curvature seem negative, which gives no length.
        turn = vectors / np.sqrt(np.maximum(np.abs(values), 0.01))
        root, slope = mode.root @ turn, (up - down) / (2 * SPAN) @ turn
        room = np.maximum(room_to_grow(root, mode.x, space), 1 / np.linalg.norm(turn, axis=0))
        root *= np.minimum(room, 1)
        if not is_sound(root):
            break
        before, mode = mode, Mode(mode.x, mode.logp, root, mode.regular)
        if np.abs(values).min() > 0.1 and values.min() > 0 and slope @ slope < 1 + size / 5:
            return (yield from _centred(mode, slope))
        mode = yield from ascend(mode, space)
        if mode.log_mass < before.log_mass + 1:
            return mode if mode.regular else before
    return mode


def _centred(mode: Mode, slope: np.ndarray) -> Asks[Mode]:
    """Take Newton's step, if it is over an sd long and gains about what the curvature promises.

    In many dimensions an ascent ends a few sds from the top, and a Gaussian that is s sds off
    keeps only exp(-s^2) of its draws' worth.
    """
    if not mode.regular or (promised := slope @ slope / 2) < 0.5:
        return mode
    top = mode.x + mode.root @ slope
    (logp,) = yield top[None]
    return Mode(top, float(logp), mode.root) if logp > mode.logp + promised / 2 else mode
