"""Finding the axes on which a triangular map should be built, and their order.

Where the posterior is Gaussian and whitened into u, the log density's gradient is -u. The mean
outer product of what is left of it is large in the directions that bend or scale the others. Those
must come first, since a map's coordinate can depend only on earlier ones.
"""

from contextlib import suppress

import numpy as np

from pymc_rb.approximation.map_fit import Effort
from pymc_rb.approximation.mixture_fit import (
    FitFailed,
    fitting,
    is_worth_taking,
    on_best_axes,
    refit,
)
from pymc_rb.approximation.points import Points
from pymc_rb.approximation.triangular import Maps
from pymc_rb.numerics.importance_weights import systematic_resample
from pymc_rb.warmup.pool import Asks

SPAN = 0.03  # of the differences, in sds: far above rounding, and within most ridges
LARGEST_KEPT = 0.85  # gradients above this quantile are shortened, as in a funnel's neck
LEAST_MASS = 0.3  # of a mode, for its axes to be worth the gradients


def on_other_axes(
    maps: Maps, labels: np.ndarray, points: Points, effort: Effort, rng: np.random.Generator
) -> Asks[tuple[Maps, bool]]:
    """Return the maps, with a major mode's built anew where that fits better, and whether any was.

    `labels` gives each map's mode.
    """
    parts, masses, shares = maps.parts(), np.exp(maps.log_weight), maps.log_shares(points.x)
    from_scratch = effort._replace(passes=4, caution=0.3)
    kept, rebuilt = list[tuple[Maps, float]](), False
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        if (mass := masses[own].sum()) <= LEAST_MASS:
            kept += [(parts[k], masses[k]) for k in own]
            continue
        share = points.share(np.logaddexp.reduce(shares[own], axis=0))
        choices = yield from promising_axes(share, rng)
        best = Maps.mixed([parts[k] for k in own], masses[own])
        with suppress(FitFailed), fitting():
            best = refit(best, share, effort)
            new = on_best_axes(share, from_scratch, choices) if choices else best
            if is_worth_taking(new, best, share):
                best, rebuilt = new, True
        kept += zip(best.parts(), mass * np.exp(best.log_weight), strict=True)
    return Maps.mixed([part for part, _ in kept], np.array([mass for _, mass in kept])), rebuilt


def gradient_count(size: int) -> int:
    """Return the number of points at which the gradient is measured."""
    return int(np.clip(8 * size, 30, 100))


def promising_axes(points: Points, rng: np.random.Generator) -> Asks[list[np.ndarray]]:
    """Return choices of axes, as roots: the best directions, the model's, and those reordered."""
    (mean, covariance), size = points.moments(), points.x.shape[1]
    try:
        root = np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)))
    except np.linalg.LinAlgError:  # one point has all the weight
        return []
    rows = systematic_resample(np.exp(points.log_weight), gradient_count(size), rng)
    x = points.x[np.unique(rows)]
    logp = yield (x[:, None] + SPAN * np.vstack([np.zeros(size), root.T])).reshape(-1, size)
    logp = logp.reshape(len(x), -1)
    rest = (logp[:, 1:] - logp[:, :1]) / SPAN + np.linalg.solve(root, (x - mean).T).T
    rest = rest[np.isfinite(rest).all(axis=1)]
    if len(rest) < 10:
        return []
    lengths = np.linalg.norm(rest, axis=1, keepdims=True) + 1e-300
    rest *= np.minimum(np.quantile(lengths, LARGEST_KEPT) / lengths, 1.0)
    directions = np.linalg.eigh(rest.T @ rest)[1][:, ::-1]
    own = np.linalg.inv(root)  # its columns are steps along the model's coordinates
    bending = np.square(rest @ own).sum(axis=0) / np.square(own).sum(axis=0)
    return [root @ directions, np.eye(size), np.eye(size)[:, np.argsort(-bending, kind="stable")]]
