"""A Gaussian fitted to log densities by least squares. Warm-up and calibration both use it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg


class GaussianFit(NamedTuple):
    """N(mean, root root'), and the sd of the log densities around its own."""

    mean: np.ndarray
    root: np.ndarray
    misfit: float


def coefficient_count(size: int) -> int:
    """Return the number of coefficients of a quadratic in `size` variables."""
    return (size + 1) * (size + 2) // 2


def fit_gaussian(points: np.ndarray, logp: np.ndarray, *, full: bool = True) -> GaussianFit | None:
    """Fit a quadratic to `logp` at roughly whitened `points`, with cross terms if `full`.

    Returns None if the points do not determine it or it has no maximum.
    """
    count, size = points.shape
    rows, columns = np.triu_indices(size) if full else np.diag_indices(size)
    design = np.column_stack([np.ones(count), points, points[:, rows] * points[:, columns]])
    spare = count - design.shape[1]
    if spare < design.shape[1] or not (np.isfinite(design).all() and np.isfinite(logp).all()):
        return None
    heights = logp - logp.mean()
    try:
        coefficients = linalg.cho_solve(linalg.cho_factor(design.T @ design), design.T @ heights)
        curvature = np.zeros((size, size))
        curvature[rows, columns] = coefficients[size + 1 :]
        covariance = linalg.cho_solve(linalg.cho_factor(-(curvature + curvature.T)), np.eye(size))
        root = np.linalg.cholesky(covariance)
    except (np.linalg.LinAlgError, ValueError):
        return None
    residuals = heights - design @ coefficients
    misfit = float(np.sqrt(residuals @ residuals / spare))
    return GaussianFit(covariance @ coefficients[1 : size + 1], root, misfit)
