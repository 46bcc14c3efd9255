"""Modes from a population: splitting its particles at gaps, and a Gaussian for each group."""

from contextlib import suppress

import numpy as np

from pymc_rb.approximation.gaussian import best_gaussian
from pymc_rb.approximation.points import Points
from pymc_rb.warmup.modes import Mode
from pymc_rb.warmup.pool import Pool
from pymc_rb.warmup.space import Prior, Space

# Particles are split at a gap that is GAP times the span of the NEIGHBOURS on either side.
LEAST_CLUSTER, NEIGHBOURS, GAP = 5, 10, 2.5


def clusters_of(particles: np.ndarray, prior: Prior) -> list[np.ndarray]:
    """Return the rows of each group of particles that a category or an empty slab sets apart."""
    distinct, which = np.unique(particles, axis=0, return_inverse=True)
    points = spread_over_cells(distinct, prior.whole)
    found, waiting = [], [np.arange(len(points))]
    while waiting:
        rows = waiting.pop()
        side = _by_category(points[rows], prior.unordered & prior.dequantised)
        side = _across_widest_gap(points[rows]) if side is None else side
        if side is None:
            found.append(np.flatnonzero(np.isin(which.ravel(), rows)))
        else:
            waiting += [rows[side], rows[~side]]
    return found


def mode_of(pool: Pool, rows: np.ndarray, space: Space) -> Mode:
    """Return a Gaussian for a cluster of particles."""
    x, logp = pool.x[rows], pool.logp[rows]
    mean, root = x[0], np.diag(np.maximum(space.step, 0.3 * space.prior.whole))
    if (np.ptp(x := spread_over_cells(x, space.prior.whole), axis=0) > 0).all():
        with suppress(np.linalg.LinAlgError):
            mean, root = best_gaussian(Points.weighted(x, logp, logp, 0))
    return Mode(mean, float(logp.mean()) + space.size / 2, root, False, particles=rows)


def spread_over_cells(points: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Give the `whole` coordinates uniform fractions, as neighbouring integers are no gap."""
    return np.where(whole, np.floor(points) + np.random.default_rng(0).random(points.shape), points)


def _by_category(points: np.ndarray, unordered: np.ndarray) -> np.ndarray | None:
    """Split off the value of a category that parts the points most evenly, if both are many."""
    sides = [labels == v for labels in np.floor(points[:, unordered]).T for v in np.unique(labels)]
    smaller = [min(side.sum(), (~side).sum()) for side in sides]
    enough = max(smaller, default=0) >= LEAST_CLUSTER + 3 * points.shape[1]
    return sides[np.argmax(smaller)] if enough else None


def _across_widest_gap(points: np.ndarray) -> np.ndarray | None:
    """Split along a coordinate or a principal axis, where a gap dwarfs the spacing around it."""
    count = len(points)
    if count < 2 * LEAST_CLUSTER:
        return None
    standard = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    axes = np.linalg.eigh(standard.T @ standard)[1][:, -3:]
    best, side = GAP, None
    after = np.arange(LEAST_CLUSTER, count - LEAST_CLUSTER + 1)
    for column in np.hstack([standard, standard @ axes]).T:
        values = np.sort(column)
        left = values[after - 1] - values[np.maximum(after - NEIGHBOURS, 0)]
        right = values[np.minimum(after + NEIGHBOURS, count) - 1] - values[after]
        # Copies of a particle share most coordinates, so a small spacing can be an accident.
        spacing = np.maximum(np.maximum(left, right), 0.15 * _smaller_sd(values, after))
        ratios = (values[after] - values[after - 1]) / (spacing + 1e-9)
        if ratios.max() > best:
            best, side = ratios.max(), column < values[after[ratios.argmax()]]
    return side


def _smaller_sd(values: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return, for each split of sorted values, the smaller side's sd, but at least 0.05."""
    variances = []
    for ordered, counts in ((values, after), (values[::-1], len(values) - after)):
        means, squares = (np.cumsum(ordered**power)[counts - 1] / counts for power in (1, 2))
        variances.append(squares - means**2)
    return np.sqrt(np.maximum(np.minimum(*variances), 0.05**2))
