"""Finding mass on which no climb ends, such as a long shelf where a curve has levelled off.

The prior's draws that the search has paid for are an importance sample of the posterior. They say
little of a narrow peak, but much of a wide region. This costs no calls.
"""

import math

import numpy as np

from pymc_rb.approximation.points import Points
from pymc_rb.warmup.modes import Mode
from pymc_rb.warmup.space import Space

MOST_WEIGHED = 200  # of the draws; the prior's own density is slow to compute
LEAST_EXCESS = 5.0  # of a draw's log density, over what the nearest mode's Gaussian gives it


def shelf_among(x: np.ndarray, logp: np.ndarray, modes: list[Mode], space: Space) -> list[Mode]:
    """Return a Gaussian for those of the prior's draws that no mode explains, with their mass."""
    count, is_beyond = len(x), logp > -np.inf
    for mode in modes:
        is_beyond &= ~mode.is_near(x) & (
            logp > mode.logp - mode.squared_distance(x) / 2 + LEAST_EXCESS
        )
    x, logp = x[is_beyond], logp[is_beyond]
    rows = np.argsort(space.logpdf(x) - logp, kind="stable")[:MOST_WEIGHED]
    if len(rows) < 4 * space.size or (log_prior := space.prior.log_density(x[rows])) is None:
        return []
    if not np.isfinite(log_mass := np.logaddexp.reduce(logp[rows] - log_prior) - math.log(count)):
        return []
    mean, covariance = Points.weighted(x[rows], logp[rows], log_prior, 2 * space.size).moments()
    root = np.linalg.cholesky(covariance + np.diag(1e-4 * space.scale) ** 2)
    log_volume = np.linalg.slogdet(root)[1] + space.size / 2 * math.log(2 * math.pi)
    return [Mode(mean, round(float(log_mass - log_volume), 3), root, regular=False)]
