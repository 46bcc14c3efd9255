"""Metropolis-Hastings and the weights of Douc and Robert (2011), written once.

These functions run as plain Python or, through `native`, compiled. They draw no random
numbers: moves arrive pre-drawn and results go into the given arrays.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_rb.model.block import Limits
from pymc_rb.model.density import FAILED, RAISED
from pymc_rb.moves.base import IMPLAUSIBLE, UNDRAWN, Moves
from pymc_rb.numerics.compiling import inlined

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
    raised: np.ndarray
    failed: np.ndarray

    @classmethod
    def empty(cls, count: int, size: int) -> "Path":
        """Return room for `count` moves."""
        points = np.empty((count + 1, size)), np.empty(count + 1), np.empty(count + 1)
        moves = (np.empty(count, dtype) for dtype in (np.int64, float, bool, np.int64, bool, bool))
        return cls._make([*points, *moves])


class Weights(NamedTuple):
    """What `weigh` finds for each move of a path."""

    weight: np.ndarray
    age: np.ndarray
    alpha0: np.ndarray
    capped: np.ndarray

    @classmethod
    def unit(cls, count: int) -> "Weights":
        """Return the weights of draws that form no sojourns."""
        unknown = np.full(count, np.nan)
        return cls(np.ones(count), np.zeros(count, np.int64), unknown, np.zeros(count, bool))


# The slots of `weigh`'s carry, which lets it stop and resume anywhere in a sojourn.
AGE, TERMS, SURVIVAL, CURSOR = range(4)


def evaluate(density: Any, y: np.ndarray) -> float:
    """Return the log density at y. Compiled, `density` is a table of addresses."""
    return density(y)


def learned_log_q(proposal: Any, y: np.ndarray) -> float:
    """Return the learned proposal's log density at y."""
    return proposal.log_q(y)


@inlined
def in_range(y: np.ndarray, i: int, lower: float, upper: float, wraps: bool) -> bool:
    """Return whether y[i] is in [lower, upper), after wrapping it into that if it `wraps`."""
    inside = lower <= y[i] < upper
    if wraps and not inside:
        y[i] = lower + (y[i] - lower) % (upper - lower)
    return inside or wraps


@inlined
def within(limits: Limits, y: np.ndarray, may_wrap: bool) -> bool:
    """Return whether y is in range, after wrapping it where that keeps a step symmetric."""
    for j, i in enumerate(limits.coordinate):  # Numba has no generator expressions
        if not in_range(y, i, limits.lower[j], limits.upper[j], may_wrap and limits.wraps[j]):
            return False
    return True


@inlined
def try_move(
    density: Any,
    custom: Any,
    limits: Limits,
    moves: Moves,
    index: int,
    path: Path,
    here: int,
    y: np.ndarray,
) -> tuple[float, float, int]:
    """Write a proposal from point `here` into y; return alpha, its log density and the cost."""
    x, step, independent = path.point[here], moves.step[index], moves.kind[index] != 0
    if custom is not None:
        hastings = custom(x, y)
    else:
        hastings = path.log_q[here] - moves.log_q[index] if independent else 0.0
        for i in range(len(y)):
            y[i] = step[i] if independent else x[i] + step[i]
    if not (hastings > -math.inf and within(limits, y, custom is None and not independent)):
        return 0.0, -math.inf, 0
    logp = moves.logp[index]
    if logp == IMPLAUSIBLE:
        return 0.0, -math.inf, 0
    if math.isnan(logp):
        logp = evaluate(density, y)
        logp = logp if logp < math.inf else FAILED
        if independent:
            moves.logp[index] = logp
    if logp <= RAISED:
        return 0.0, logp, 1
    return math.exp(min(0.0, logp - path.logp[here] + hastings)), logp, 1


def walk(density: Any, custom: Any, limits: Limits, moves: Moves, learned: Any, path: Path) -> int:
    """Make every move, filling `path`; return the point where the chain ends."""
    here: Any = np.int64(0)  # a literal 0 would have Numba compile try_move twice
    for t in range(len(path.source)):
        y = path.point[t + 1]
        alpha, logp, cost = try_move(density, custom, limits, moves, t, path, here, y)
        path.source[t] = here
        path.acceptance[t] = alpha
        path.raised[t] = logp == RAISED
        path.failed[t] = logp == FAILED
        path.logp[t + 1] = logp if logp > RAISED else -math.inf
        path.log_q[t + 1] = moves.log_q[t]
        path.evaluations[t] = cost
        path.accepted[t] = moves.uniform[t] < alpha
        if path.accepted[t]:
            here = t + 1
            if moves.kind[t] == 0 and len(learned.mode):
                path.log_q[here] = learned_log_q(learned, y)
    return here


def evaluate_rows(density: Any, points: np.ndarray, logp: np.ndarray) -> None:
    """Fill in the log density of each row."""
    for t in range(len(points)):
        logp[t] = evaluate(density, points[t])


@inlined
def survive(carry: np.ndarray, k: float, alpha: float, rejected: bool) -> None:
    """Go from P_(j-1) to P_j: times 1 - alpha for the first k terms, then times an indicator."""
    carry[TERMS] += 1
    if carry[TERMS] <= k and carry[SURVIVAL] >= SWITCH_BELOW:
        carry[SURVIVAL] *= 1.0 - alpha
    elif not rejected:
        carry[SURVIVAL] = 0.0


@inlined
def next_to_borrow(ahead: Moves, carry: np.ndarray) -> int:
    """Return the next independent proposal of the chain's own, or -1 if its batch has no more."""
    while carry[CURSOR] < len(ahead.kind):
        carry[CURSOR] += 1
        if ahead.kind[int(carry[CURSOR]) - 1]:
            return int(carry[CURSOR]) - 1
    return -1


def weigh(
    density: Any,
    custom: Any,
    limits: Limits,
    extra: Moves,
    ahead: Moves,
    path: Path,
    out: Weights,
    k: float,
    control_variate: bool,
    carry: np.ndarray,
    first: int,
) -> tuple[int, int]:
    """Spread xi = P_0 + P_1 + ... over each sojourn's rows, from row `first` on.

    Row j of a sojourn gets P_(j-1). Its last row gets the rest of the sum and then alpha0, for
    which further moves come from `extra`. An independent one takes its point from `ahead`, the
    chain's own moves from row 0 on: those after the sojourn are independent of it, and are paid
    for anyway. Returns the rows done and the extra moves used; if those ran out, or the next is
    UNDRAWN, call again with more. `out.age` must start at zero.
    """
    used: Any = np.int64(0)
    y = np.empty(path.point.shape[1])
    for t in range(first, len(path.source)):
        here = path.source[t]
        if out.age[t] == 0:
            if carry[AGE] == 0:
                carry[TERMS], carry[SURVIVAL] = 0.0, 1.0
            carry[AGE], carry[CURSOR] = carry[AGE] + 1, t + 1
            out.age[t], out.weight[t] = carry[AGE], carry[SURVIVAL]
            out.alpha0[t] = 0.0 if control_variate else math.nan
            survive(carry, k, path.acceptance[t], not path.accepted[t])
        if not path.accepted[t]:
            continue
        while carry[SURVIVAL] > 0.0 or control_variate:
            if carry[SURVIVAL] > 0.0 and carry[TERMS] - carry[AGE] >= MAX_EXTRA_PROPOSALS:
                out.capped[t], carry[SURVIVAL] = True, 0.0
                continue
            if used == len(extra.uniform):
                return t, used
            borrowed = next_to_borrow(ahead, carry) if extra.kind[used] else -1
            if borrowed < 0 and extra.kind[used] == UNDRAWN:
                return t, used
            moves, index = (ahead, borrowed) if borrowed >= 0 else (extra, used)
            alpha, _, cost = try_move(density, custom, limits, moves, index, path, here, y)
            path.evaluations[t] += cost if borrowed < 0 else 0
            used += 1
            if carry[SURVIVAL] == 0.0:
                out.alpha0[t] = alpha
                break
            out.weight[t] += carry[SURVIVAL]
            survive(carry, k, alpha, extra.uniform[used - 1] >= alpha)
        carry[AGE] = 0.0
    return len(path.source), used
