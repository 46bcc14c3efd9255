"""Importance weights, as logs."""

import math

import numpy as np
from scipy.special import softmax


def kish(log_weights: np.ndarray) -> float:
    """Return the effective number of weighted points; 0 if none has weight."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.square(softmax(log_weights)).sum())


def truncated(log_weights: np.ndarray, count: int | None = None) -> np.ndarray:
    """Lower the largest `count` to the next one, so that no far point can decide a sum.

    By default that is sqrt(n) / 4 of them, a share that vanishes as n grows.
    """
    finite = np.sort(log_weights[log_weights > -np.inf])
    if not len(finite):
        return log_weights
    count = int(math.sqrt(len(finite)) / 4) if count is None else min(count, len(finite) - 1)
    return np.minimum(log_weights, finite[-1 - count])


def log_mean(log_weights: np.ndarray) -> float:
    """Return the log of the truncated weights' mean."""
    return float(np.logaddexp.reduce(truncated(log_weights))) - math.log(max(len(log_weights), 1))


def systematic_resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` indices in order, each within one of its expected number of times."""
    edges = np.cumsum(weights)
    points = (rng.random() + np.arange(count)) * (edges[-1] / count)
    return np.minimum(edges.searchsorted(points, "right"), np.flatnonzero(weights)[-1])
