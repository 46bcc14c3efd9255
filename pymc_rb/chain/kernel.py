"""Metropolis-Hastings and the weights of Douc and Robert (2011), written once.

These functions run as plain Python or, through `native`, compiled. They draw no random
numbers and allocate nothing: moves arrive pre-drawn and results go into the given arrays.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_rb.model.block import Limits
from pymc_rb.moves.base import Moves

SWITCH_BELOW = 1e-3
"""Below this survival, indicators replace 1 - alpha, so that k = inf ends. Adds no bias."""

MAX_EXTRA_PROPOSALS = 10_000
"""Per sojourn. Reaching it cuts xi short, and is recorded."""


class Path(NamedTuple):
    """Point 0 is the start. Move t goes from point `source[t]` and proposes point t + 1."""

    point: np.ndarray
    logp: np.ndarray
    log_q: np.ndarray
    source: np.ndarray
    acceptance: np.ndarray
    accepted: np.ndarray
    evaluations: np.ndarray


class Weights(NamedTuple):
    """What `weigh` finds for each move of a path."""

    weight: np.ndarray
    age: np.ndarray
    alpha0: np.ndarray
    capped: np.ndarray


# The slots of `weigh`'s carry, which lets it stop and resume anywhere in a sojourn.
AGE, TERMS, SURVIVAL, ALPHA0 = range(4)


def evaluate(density: Any, y: np.ndarray) -> float:
    """Return the log density at y. Compiled, `density` is a table of addresses."""
    return density(y)


@register_jitable
def try_move(
    density: Any, custom: Any, limits: Limits, moves: Moves, index: int, path: Path, here: int,
    y: np.ndarray,
) -> tuple[float, float, int]:  # fmt: skip
    """Write a proposal from point `here` into y; return alpha, its log density and the cost."""
    x = path.point[here]
    if custom is not None:
        hastings = custom(x, y)
    else:
        hastings = path.log_q[here] - moves.log_q[index]
        step = moves.step[index]
        for i in range(len(y)):
            y[i] = step[i] if moves.independent else x[i] + step[i]
    if not hastings > -math.inf:
        return 0.0, -math.inf, 0
    for j in range(len(limits.coordinate)):
        i, lower, upper = limits.coordinate[j], limits.lower[j], limits.upper[j]
        if not lower <= y[i] < upper:
            if not limits.wraps[j]:
                return 0.0, -math.inf, 0
            y[i] = lower + (y[i] - lower) % (upper - lower)
    logp = evaluate(density, y)
    if not math.isfinite(logp):
        return 0.0, -math.inf, 1
    return math.exp(min(0.0, logp - path.logp[here] + hastings)), logp, 1


def walk(density: Any, custom: Any, limits: Limits, moves: Moves, path: Path) -> int:
    """Make every move, filling `path`; return the point where the chain ends."""
    here: Any = np.int64(0)  # a literal 0 would have Numba compile try_move twice
    for t in range(len(path.source)):
        alpha, logp, cost = try_move(
            density, custom, limits, moves, t, path, here, path.point[t + 1]
        )
        path.source[t] = here
        path.acceptance[t] = alpha
        path.logp[t + 1] = logp
        path.log_q[t + 1] = moves.log_q[t]
        path.evaluations[t] = cost
        path.accepted[t] = moves.uniform[t] < alpha
        if path.accepted[t]:
            here = t + 1
    return here


@register_jitable
def survive(carry: np.ndarray, k: float, alpha: float, rejected: bool) -> None:
    """Go from P_(j-1) to P_j: times 1 - alpha for the first k terms, then times an indicator."""
    carry[TERMS] += 1
    if carry[TERMS] <= k and carry[SURVIVAL] >= SWITCH_BELOW:
        carry[SURVIVAL] *= 1.0 - alpha
    elif not rejected:
        carry[SURVIVAL] = 0.0


def weigh(
    density: Any, custom: Any, limits: Limits, extra: Moves, path: Path, out: Weights,
    k: float, control_variate: bool, carry: np.ndarray, first: int, y: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Spread xi = P_0 + P_1 + ... over each sojourn's rows, from row `first` on.

    Row j of a sojourn gets P_(j-1), and its last row the rest of the sum, for which further
    proposals come from `extra`. Returns the rows done and the extra moves used; if those ran
    out, call again with more. `out.age` must start at zero.
    """
    used: Any = np.int64(0)
    for t in range(first, len(path.source)):
        here = path.source[t]
        if out.age[t] == 0:
            if carry[AGE] == 0:
                if control_variate:
                    if used == len(extra.uniform):
                        return t, used
                    alpha, _, cost = try_move(density, custom, limits, extra, used, path, here, y)
                    carry[ALPHA0] = alpha
                    path.evaluations[t] += cost
                    used += 1
                carry[TERMS] = 0.0
                carry[SURVIVAL] = 1.0
            carry[AGE] += 1
            out.age[t] = carry[AGE]
            out.alpha0[t] = carry[ALPHA0]
            out.weight[t] = carry[SURVIVAL]
            survive(carry, k, path.acceptance[t], not path.accepted[t])
        if path.accepted[t]:
            while carry[SURVIVAL] > 0.0:
                if carry[TERMS] - carry[AGE] >= MAX_EXTRA_PROPOSALS:
                    out.capped[t] = True
                    break
                if used == len(extra.uniform):
                    return t, used
                out.weight[t] += carry[SURVIVAL]
                alpha, _, cost = try_move(density, custom, limits, extra, used, path, here, y)
                survive(carry, k, alpha, extra.uniform[used] >= alpha)
                path.evaluations[t] += cost
                used += 1
            carry[AGE] = 0.0
    return len(path.source), used
