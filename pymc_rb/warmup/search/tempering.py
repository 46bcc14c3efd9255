"""Sequential Monte Carlo from a reference like the prior to the posterior. It needs no slope."""

import numpy as np
from scipy import optimize
from scipy.special import softmax

from pymc_rb.numerics.importance_weights import kish, systematic_resample
from pymc_rb.warmup.pool import Asks, Pool
from pymc_rb.warmup.space import Space

KEPT_ESS = 0.6  # by each step in temperature
MOST_TEMPERATURES, LEAST_LOG_RISE = 150, -60.0  # to base 2
ACCEPTANCE = 0.2  # that the particles' steps are steered to


def temper(
    pool: Pool, space: Space, rng: np.random.Generator, rows: np.ndarray, count: int
) -> Asks[np.ndarray]:
    """Carry the pool's `rows`, drawn from the reference, to `count` rows like the posterior's."""
    logp = pool.logp[rows]
    rows, logp = rows[logp > -np.inf], logp[logp > -np.inf]
    x, beta, lengths = pool.x[rows], 0.0, np.ones(2)
    for _ in range(MOST_TEMPERATURES):
        log_ratio = logp - space.logpdf(x)
        rise = rise_in_power(log_ratio - log_ratio.max(), 1 - beta, KEPT_ESS)
        picks = systematic_resample(softmax(rise * log_ratio), count, rng)
        rows, x, logp, log_ratio = rows[picks], x[picks], logp[picks], log_ratio[picks]
        beta = 1.0 if rise == 1 - beta else beta + rise
        for _ in range(max(3, space.size // 3)):
            y, kinds = _proposals(x, space, lengths, rng)
            low, high = space.within_reach(x)
            tried = np.flatnonzero(((low <= y) & (y <= high)).all(axis=1) & (y != x).any(axis=1))
            first = pool.count
            new = yield y[tried]
            log_reference = space.logpdf(y[tried])
            change = beta * (new - log_reference - log_ratio[tried])
            change += (kinds[tried] < 2) * (log_reference - (logp - log_ratio)[tried])
            moves = change > -rng.standard_exponential(len(tried))
            at = tried[moves]
            rows[at], x[at], logp[at] = first + np.flatnonzero(moves), y[at], new[moves]
            log_ratio[at] = (new - log_reference)[moves]
            rates = np.bincount(kinds[at], minlength=3) / np.maximum(
                np.bincount(kinds, minlength=3), 1
            )
            lengths = np.clip(lengths * np.exp(3 * (rates[:2] - ACCEPTANCE)), 1e-4, 3.0)
        if beta == 1:
            break
    return rows


def rise_in_power(log_ratio: np.ndarray, most: float, kept: float) -> float:
    """Return the largest step in temperature, up to `most`, that keeps a share of the ESS."""
    # Points at a floor that stands for "impossible" are lost at any temperature.
    wanted = kept * np.sum(log_ratio > -1e7)
    if kish(most * log_ratio) >= wanted:
        return most

    def excess(log_rise: float) -> float:
        return kish(2**log_rise * log_ratio) - wanted

    if excess(LEAST_LOG_RISE) <= 0:  # as when the floor is very far down
        return 2**LEAST_LOG_RISE
    return 2 ** optimize.brentq(excess, LEAST_LOG_RISE, np.log2(most), xtol=0.004)


def _proposals(
    x: np.ndarray, space: Space, lengths: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a proposal for each particle, and its kind.

    Kind 0 is a difference of two particles, kind 1 a coordinate of one, and kind 2 a redraw. A
    difference at full length leaps between modes, and a short one moves within a mode.
    """
    (count, size), kinds = x.shape, rng.integers(3, size=len(x))
    steps = x[rng.permutation(count)] - x[rng.permutation(count)]
    # Without noise, copies of one particle could never part.
    spread = x.std(axis=0)
    steps += rng.standard_normal(x.shape) * np.where(
        spread > 1e-9 * space.scale, 0.02 * spread, space.step
    )
    steps[kinds == 1] *= np.eye(size)[rng.integers(size, size=np.sum(kinds == 1))]
    usual = np.array([lengths[0] * 1.7 / np.sqrt(size), lengths[1], 0.0])[kinds]
    factors = np.where(
        rng.random(count) < 0.2, 1.0, usual * np.exp(0.7 * rng.standard_normal(count))
    )
    y = x + factors[:, None] * steps
    y[kinds == 2] = space.redraw(rng, x[kinds == 2])
    return space.rounded(y), kinds
