"""Ascending to a mode on finite differences, and measuring the curvature there.

This is BFGS on conjugate directions, which are rescaled by their second differences at each step.
Differences thus always span most of an sd, so that float32 arithmetic or a solver's
tolerance does not matter, and every step yields an estimate of the volume as well.
"""

from collections.abc import Callable

import numpy as np

from pymc_rb.warmup.modes import WAYPOINTS, Mode
from pymc_rb.warmup.pool import Asks
from pymc_rb.warmup.space import Space

SPAN = 0.7  # of the differences, in sds
MOST_SHRINKAGE, MOST_GROWTH = 30.0, 4.0  # of a direction in one step
STEP_LENGTHS = np.array([0.25, 0.6, 1.0, 2.2])  # tried at once, as multiples of Newton's step
LONGEST_STEP = 2.0  # in the prior's spread, so that a start stays in its basin
MOST_CONDITION = 1e9  # of the directions, for solving with them to keep some digits
MOST_HESSIAN = 128  # coordinates; it costs d^2 / 2 calls
FAR_SPAN = 3.0  # in sds: far enough for a ridge to have curved away
RIDGE_STEPS = 10  # of the ascent to a pass between two optima


def ascend(
    start: Mode,
    space: Space,
    give_up: Callable[[np.ndarray, float], Asks[bool]] | None = None,
) -> Asks[Mode]:
    """Ascend from a point and a guess at its `root`.

    `give_up` hears of each point and its log density. A peak can lie in a funnel's neck, far from
    the mass. So the ascent also ends once height plus log volume falls, and then returns the point
    where that was greatest.
    """
    x, logp, root, size = start.x, start.logp, start.root, space.size
    last: tuple[np.ndarray, np.ndarray] | None = None  # the last step, and the gradient before it
    heaviest, idle, span = None, 0, SPAN
    for _ in range(40 + 6 * size):
        probes = x + span * np.concatenate([root.T, -root.T])
        heights = yield probes
        slope, stretch, walled = _differences(heights - logp, span, root, x, space)
        gradient = np.linalg.solve(root.T, slope)
        measured = bool((np.abs(np.log(stretch[~walled])) < np.log(2)).all())
        root = root * stretch
        here = Mode(x, logp, root, not walled.any())
        if measured and (heaviest is None or here.log_mass > heaviest.log_mass):
            heaviest = here
        elif measured and heaviest and here.log_mass < heaviest.log_mass - 4 - size / 5:
            heaviest.regular = False
            return heaviest
        if last is not None:
            root = _updated(root, last[0], last[1] - gradient, x, space)
        slope = root.T @ gradient
        expected = float(slope @ slope) / 2
        if measured and expected < 0.1 + size / 40:
            return Mode(x, logp, root, here.regular)
        if not _is_sound(root):
            break

        direction = _tamed(root @ slope, x, space)
        trials = x + STEP_LENGTHS[:, None] * direction
        values = yield trials
        trials, values = np.concatenate([trials, probes]), np.append(values, heights)
        best, last = int(values.argmax()), None
        idle = idle + 1 if values[best] < logp + 0.1 + size / 200 else 0
        if values[best] > logp:
            last = (trials[best] - x, gradient) if not walled.any() else None
            x, logp = trials[best], float(values[best])
        if idle >= (2 if measured else 8):
            return Mode(x, logp, here.root, here.regular and measured)
        if give_up is not None and (yield from give_up(x, logp)):
            return Mode(x, logp, root)
        # Far below the top, single precision would hide the curvature within one sd.
        span = max(SPAN, 0.003 * expected**0.5) if measured else SPAN
    return Mode(x, logp, here.root, False)


def _differences(
    rises: np.ndarray, span: float, root: np.ndarray, x: np.ndarray, space: Space
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each direction's slope, the factor that makes it one sd long, and if it hit a wall."""
    up, down = np.split(np.maximum(rises, -1e300), 2)
    higher, lower = np.maximum(up, down), np.minimum(up, down)
    # A finite number may stand for "impossible", and an exponential can be as steep.
    walled = (lower < -1e3 * (np.abs(higher) + 0.1)) | (lower <= -1e300)
    slope = np.where(walled, np.sign(up - down) * np.maximum(higher, 0.0), (up - down) / 2) / span
    curvature = np.where(walled, np.where(higher < -2, 100.0, 4.0), np.abs(up + down) / span**2)
    stretch = np.clip((curvature + 1e-12) ** -0.5, 1 / MOST_SHRINKAGE, MOST_GROWTH)
    # Only a direction that is level, and not just straight, may outgrow the prior.
    level = np.abs(rises).reshape(2, -1).max(axis=0) < 0.5
    return (
        slope,
        np.where(level, stretch, np.minimum(stretch, np.maximum(_room(root, x, space), 1))),
        walled,
    )


def _room(root: np.ndarray, x: np.ndarray, space: Space) -> np.ndarray:
    """Return the factor by which each column could grow, and stay within the prior's spread."""
    reach = np.maximum(space.scale, 0.3 * np.abs(x - space.centre))
    return 1 / np.abs(root / reach[:, None]).max(axis=0)


def _updated(
    root: np.ndarray, step: np.ndarray, change: np.ndarray, x: np.ndarray, space: Space
) -> np.ndarray:
    """Return the BFGS update, turned so that the step is the first direction."""
    s, curvature = np.linalg.solve(root, step), float(step @ change)
    if not curvature > 1e-4 * float(s @ s):
        return root
    turned = root @ np.linalg.qr(np.column_stack([s, np.eye(len(s))]))[0]
    turned -= np.outer(step, change @ turned) / curvature
    turned[:, 0] = step / curvature**0.5
    allowed = min(_room(root, x, space).min(), 1.0)
    turned *= np.minimum(_room(turned, x, space) / allowed, 1.0)
    return turned if _is_sound(turned) else root


def _tamed(direction: np.ndarray, x: np.ndarray, space: Space) -> np.ndarray:
    """Shorten a direction until its longest trial is near and tame."""
    low, high = space.within_reach(x)
    room = np.where(direction > 0, high - x, x - low)
    room = np.minimum(room, np.maximum(LONGEST_STEP * space.scale, np.abs(x - space.centre)))
    return direction / max(STEP_LENGTHS[-1] * np.max(np.abs(direction) / room), 1.0)


def _is_sound(root: np.ndarray) -> bool:
    """Return whether directions are still apart and finite, unlike on an improper ridge."""
    lengths = np.linalg.norm(root, axis=1, keepdims=True)
    return bool(1e-100 < lengths.min() <= lengths.max() < 1e100) and (
        np.linalg.cond(root / lengths) < MOST_CONDITION
    )


def on_one_ridge(first: Mode, second: Mode, floor: float, space: Space) -> Asks[bool]:
    """Return whether a pass higher than `floor` lies across the lowest point between two optima."""
    chord = (second.x - first.x) / space.scale
    normal = chord / space.scale / (chord @ chord)  # to shares of the way
    steps = iter(range(RIDGE_STEPS))

    def give_up(x: np.ndarray, logp: float) -> Asks[bool]:
        yield from ()
        return logp > floor or next(steps, None) is None

    waypoints = first.x + WAYPOINTS[:, None] * (second.x - first.x)
    along = yield waypoints
    middle, logp = waypoints[along.argmin()], along.min()
    if logp == -np.inf:
        return False
    ascent, values = ascend(Mode(middle, logp, first.root), space, give_up), None
    while True:
        try:
            points = ascent.send(values)  # type: ignore[arg-type]
        except StopIteration as end:
            return bool(end.value.logp > floor)
        values = (yield points) - np.square((points - middle) @ normal / 0.03) / 2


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
        root *= np.minimum(
            np.maximum(_room(root, mode.x, space), 1 / np.linalg.norm(turn, axis=0)), 1
        )
        if not _is_sound(root):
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
