"""The emulated density's integral, by bridge sampling (Meng and Wong, 1996). It costs no calls."""

import math

import numpy as np
from scipy import optimize, special

from pymc_rb.moves.replicas import Density, Metrics
from pymc_rb.numerics.rounding import rounded_logp
from pymc_rb.warmup.emulation.tuning import Run, refitted

GAUSSIAN_DRAWS = 4000


def log_mass(
    density: Density, metrics: Metrics, run: Run, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the log of the integral, and its standard error.

    The bridge is between later draws of the replicas, and Gaussians fitted to their first third.
    """
    first = len(run.x) // 3
    metrics = refitted(metrics, Run._make(values[:first] for values in run))
    x, logp, size = run.x[first:], run.logp[first:], run.x.shape[-1]
    modes = rng.choice(len(metrics.step), GAUSSIAN_DRAWS, p=np.exp(metrics.log_weight))
    drawn = rng.standard_normal((GAUSSIAN_DRAWS, size))
    for mode, (centre, root) in enumerate(zip(metrics.centre, metrics.root, strict=True)):
        drawn[modes == mode] = centre + drawn[modes == mode] @ root.T

    def log_gaussians(points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(metrics.log_densities(points), axis=1)

    at_replicas = logp - log_gaussians(x.reshape(-1, size)).reshape(logp.shape)
    at_gaussians = rounded_logp(density(drawn)[0]) - log_gaussians(drawn)

    def sides(value: float) -> tuple[np.ndarray, np.ndarray]:
        """Return terms whose means agree at the true value: one a replica, and one a draw."""
        return special.expit(value - at_replicas).mean(axis=0), special.expit(at_gaussians - value)

    def imbalance(value: float) -> float:
        of_replicas, of_gaussians = sides(value)
        return float(of_replicas.mean() - of_gaussians.mean())

    ratios = np.append(at_replicas, at_gaussians)
    ratios = ratios[np.abs(ratios - np.median(at_replicas)) < 1e6]
    value = optimize.brentq(imbalance, ratios.min() - 20, ratios.max() + 20, xtol=1e-6)
    variance = sum(terms.var(ddof=1) / len(terms) / terms.mean() ** 2 for terms in sides(value))
    return round(value, 4), math.sqrt(variance)
