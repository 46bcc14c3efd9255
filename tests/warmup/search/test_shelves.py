"""The mass of a shelf, from the prior's draws."""

import numpy as np
from helpers import LIMIT, space_of
from scipy import stats

from pymc_rb.warmup.modes import Mode
from pymc_rb.warmup.search.shelves import shelf_among


def test_a_shelf_beside_a_peak_gets_a_gaussian_with_its_mass():
    """The likelihood is 1 wherever x[0] > 8, which has a known chance under the prior."""
    space, chance = space_of(2, np.random.default_rng(0)), stats.norm.sf(8 / 5)
    space.prior.log_density = lambda x: stats.norm.logpdf(x, 0, 5).sum(axis=1)
    x, peak = space.draw(2000), Mode(np.zeros(2), 0.0, 0.1 * np.eye(2))
    logp = np.where(x[:, 0] > 8, space.prior.log_density(x), -np.inf)
    (shelf,) = shelf_among(x, logp, [peak], space)
    assert abs(2 * np.pi * np.exp(shelf.log_mass) - chance) < LIMIT * np.sqrt(chance / len(x))
    assert shelf.x[0] > 8
