"""Fitting a Gaussian to points and their log densities."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_rb.approximation.points import Points

MOST_QUADRATIC = 60  # coordinates for which cross terms are fitted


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


def best_gaussian(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and triangular root that fit best: by moments, or by the log densities."""
    size, (mean, covariance) = points.x.shape[1], points.moments()
    sd = np.sqrt(np.diag(covariance))
    gaussians = [(mean, np.diag(sd))]
    rows = points.log_weight > points.log_weight.max() - 12
    distinct = len(np.unique(points.logp[rows] + points.x[rows, 0]))
    if distinct > 2 * size:
        gaussians.insert(0, (mean, np.linalg.cholesky(covariance + 1e-12 * np.diag(sd**2))))
    full = size <= MOST_QUADRATIC and distinct >= 2 * coefficient_count(size)
    bases_to_try = 1 if full else 2 if distinct > 4 * size + 2 else 0
    for _, basis in gaussians[:bases_to_try]:
        whitened = np.linalg.solve(basis, (points.x[rows] - mean).T).T
        fit = fit_gaussian(whitened, points.logp[rows], full=full)
        # At a wall the log density can fit a Gaussian that lies mostly beyond it.
        walled = not np.isfinite(points.logp).all()
        if fit is None or (walled and np.abs(fit.root).max() > 2):
            continue
        if fit.misfit < 0.5 or np.mean(fit.mean**2) < 1:
            gaussians.append((mean + basis @ fit.mean, basis @ fit.root))

    def loss(gaussian: tuple[np.ndarray, np.ndarray]) -> float:
        u = np.linalg.solve(gaussian[1], (points.x - gaussian[0]).T)
        return points.loss(-0.5 * np.square(u).sum(axis=0))

    return min(gaussians, key=loss)
