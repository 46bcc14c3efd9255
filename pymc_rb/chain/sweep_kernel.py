"""Metropolis sweeps, which change x in place. Like `kernel`, this runs interpreted or compiled."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_rb.chain.kernel import evaluate, in_range
from pymc_rb.model.block import Limits
from pymc_rb.model.density import RAISED
from pymc_rb.moves.sweep import Sweeps
from pymc_rb.numerics.compiling import inlined


class Swept(NamedTuple):
    """Each sweep's outcome, and for each move its log ratio and the value that it did not keep."""

    position: np.ndarray
    logp: np.ndarray
    evaluations: np.ndarray
    raised: np.ndarray
    failed: np.ndarray
    log_ratio: np.ndarray
    accepted: np.ndarray
    other: np.ndarray

    @classmethod
    def empty(cls, moves: Sweeps, size: int) -> "Swept":
        """Return room for the outcomes."""
        count, shape = moves.size, moves.uniform.shape
        by_sweep = np.empty((count, size)), np.empty(count), *np.zeros((3, count), np.int64)
        return cls._make([*by_sweep, np.empty(shape), np.empty(shape, bool), np.empty(shape)])


@inlined
def _shift(
    x: np.ndarray, i: int, step: float, lower: np.ndarray, upper: np.ndarray, wraps: np.ndarray
) -> bool:
    """Add to a coordinate, and return whether it is in range."""
    x[i] += step
    return in_range(x, i, lower[i], upper[i], wraps[i])


@inlined
def _log_ratio(new: float, old: float) -> float:
    if not RAISED < new < math.inf:
        return -math.inf
    return new - old if RAISED < old < math.inf else math.inf


def sweep(
    density: Any,
    groups: Any,
    limits: Limits,
    reals: np.ndarray,
    edges: np.ndarray,
    moves: Sweeps,
    space: np.ndarray,
    logp: float,
    out: Swept,
) -> None:
    """Make the sweeps. `space` starts with x and has room for a group's values after it.

    `limits` lists every coordinate. The sparse moves before `edges[0]` are made one by one, and
    those between later edges all at once, by the matching one of `groups`.
    """
    _, lower, upper, wraps = limits
    joint, site, step, partner, partner_step, uniform = moves
    _, _, evaluations, raised, failed, log_ratio, accepted, other = out
    size, sparse = len(lower), site.shape[1]
    x, values = space[:size], space[size:]
    saved, before = np.empty(len(reals)), np.empty(len(values))
    for t in range(len(uniform)):
        for turn in range(joint.shape[1] + edges[0]):
            m = turn - joint.shape[1]
            i = j = 0
            x_i = x_j = 0.0
            if m < 0:
                valid = True
                for r in range(len(reals)):
                    saved[r] = x[reals[r]]
                    valid &= _shift(x, reals[r], joint[t, turn, r], lower, upper, wraps)
            else:
                i, j = site[t, m], partner[t, m]
                x_i, x_j = x[i], x[j]
                valid = _shift(x, i, step[t, m], lower, upper, wraps)
                if j >= 0:
                    valid &= _shift(x, j, partner_step[t, m], lower, upper, wraps)
            new = evaluate(density, x) if valid else -math.inf
            evaluations[t] += valid
            raised[t] += new == RAISED
            failed[t] += not new < math.inf
            slot = m if m >= 0 else sparse + turn
            log_ratio[t, slot] = _log_ratio(new, logp)
            accepted[t, slot] = uniform[t, slot] < math.exp(min(log_ratio[t, slot], 0.0))
            other[t, slot] = x_i if accepted[t, slot] else x[i]
            if accepted[t, slot]:
                logp = new
            elif m < 0:
                for r in range(len(reals)):
                    x[reals[r]] = saved[r]
            else:
                x[j], x[i] = x_j, x_i

        for g in range(len(edges) - 1):
            known = not math.isnan(evaluate(groups[g], x))
            before[:] = values
            for m in range(edges[g], edges[g + 1]):
                i = site[t, m]
                other[t, m] = x[i]
                if not _shift(x, i, step[t, m], lower, upper, wraps):
                    x[i] = other[t, m]
            known &= not math.isnan(evaluate(groups[g], x))
            for m in range(edges[g], edges[g + 1]):
                i, k = site[t, m], m - edges[g]
                moved = known and x[i] != other[t, m]
                log_ratio[t, m] = _log_ratio(values[k], before[k]) if moved else -math.inf
                accepted[t, m] = uniform[t, m] < math.exp(min(log_ratio[t, m], 0.0))
                if not accepted[t, m]:
                    x[i], other[t, m] = other[t, m], x[i]
        if len(edges) > 1:
            logp = evaluate(density, x)
            logp = logp if math.isfinite(logp) else -math.inf
            evaluations[t] += 2 * len(edges) - 1
        out.position[t], out.logp[t] = x, logp
