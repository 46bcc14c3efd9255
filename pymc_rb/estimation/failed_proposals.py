"""Where the proposals at which the density failed lie, beside the draws and the other proposals.

A failed proposal is rejected, as if its point were impossible. What that does depends on where:

- Far from all draws, the posterior had already died away, and nothing is lost.
- In a region next to the draws, the posterior is cut off there.
- At random among the others, the posterior is right and the evidence is low by their share.
"""

import numpy as np
from scipy import spatial, stats

MOST_DRAWS, MOST_FAILURES = 3000, 300  # that are compared; more are thinned
BULK = 0.95  # the share of the draws whose distance from their mean defines the bulk
MARGIN = 0.5  # in sds, beyond the farthest draw in a failure's direction
SIGNIFICANCE = 1e-3  # at which failures count as lying in a region


def beside_the_draws(draws: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """Return the rows of `failures` that lie among or next to the draws, the most central first."""
    rows = _thinned(len(failures), MOST_FAILURES)
    x, y = _whitened(draws, draws[_thinned(len(draws), MOST_DRAWS)], failures[rows])
    distance = np.linalg.norm(y, axis=1)
    in_bulk = distance <= np.quantile(np.linalg.norm(x, axis=1), BULK)
    reach = (x @ y.T).max(axis=0) / np.maximum(distance, 1e-300)
    near = np.flatnonzero(in_bulk | (distance < reach + MARGIN))
    return rows[near[np.argsort(distance[near], kind="stable")]]


def nearest_draw(draws: np.ndarray, point: np.ndarray) -> int:
    """Return its row."""
    x, y = _whitened(draws, draws, point[None])
    return int(np.square(x - y).sum(axis=1).argmin())


def lie_in_a_region(draws: np.ndarray, proposals: np.ndarray, failed: np.ndarray) -> bool:
    """Return whether the proposals that `failed` are visibly placed otherwise than the rest."""
    if failed.all() or not failed.any():
        return bool(failed.any())
    (y,) = _whitened(draws, proposals)
    # A wall shifts the failures along some coordinate, or outwards.
    features = np.column_stack([y, np.linalg.norm(y, axis=1)])
    shifted = stats.mannwhitneyu(features[failed], features[~failed], method="asymptotic").pvalue
    # A pocket or a band need not, but makes a failure's nearest neighbour another failure.
    rows = _thinned(len(y), MOST_DRAWS)
    y, failed = y[rows], failed[rows]
    neighbours = spatial.KDTree(y).query(y[failed], k=2)[1][:, 1]
    # Two failures are often each other's neighbours, so each counts for half.
    pairs, trials = failed[neighbours].sum() // 2, (len(neighbours) + 1) // 2
    clustered = stats.binom.sf(pairs - 1, trials, failed.mean())
    return bool(min(len(shifted) * np.nanmin(shifted, initial=1.0), clustered) < SIGNIFICANCE)


def _thinned(count: int, most: int) -> np.ndarray:
    return np.arange(0, count, count // most + 1)


def _whitened(draws: np.ndarray, *points: np.ndarray) -> list[np.ndarray]:
    """Return points in coordinates where the draws have mean 0 and unit covariance."""
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    sd[sd == 0] = 1.0
    standard = (draws - mean) / sd
    variances, axes = np.linalg.eigh(standard.T @ standard / len(draws))
    whiten = axes / np.sqrt(np.maximum(variances, 1e-9))
    return [(rows - mean) / sd @ whiten for rows in points]
