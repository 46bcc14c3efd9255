"""The control density on narrow modes that are too many, and too light, for a map each."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import LIMIT, assert_covers, drive, errors_of, runs_of

from pymc_rb.approximation.map_terms import gaussian_map
from pymc_rb.approximation.triangular import Maps
from pymc_rb.estimation.independent.control_density import points_under
from pymc_rb.estimation.independent.control_fit import fits_for_folds

WIDTH = 0.002


def masses_under_g(places, masses, count, seed):
    """Return each fold's mass within 10 sds of each mode, from exact draws."""
    root = np.diag([WIDTH, 1.0, 1.0])
    p = Maps.mixed([gaussian_map(np.array([at, 0.0, 0]), root) for at in places], np.array(masses))
    y = p.draw(np.random.default_rng(seed), count)
    fits = fits_for_folds(y, p.logpdf(y), p.logpdf(y), np.arange(count) % 2)
    sets = [points_under(g, 4096, 0) for g in fits]
    return np.array([weights @ (np.abs(x[:, :1] - places) < 10 * WIDTH) for x, weights in sets])


@pytest.mark.parametrize("seed", range(3))
def test_g_puts_no_mass_between_the_modes(seed):
    found = masses_under_g([0, 2, 2.3, 2.7, 3.2], [0.92, *[0.02] * 4], 1000, seed)
    assert (found.sum(axis=1) > 0.995).all()


def test_a_light_mode_that_has_a_map_of_its_own_is_kept():
    found = masses_under_g([0, 2], [0.92, 0.08], 1000, 0)
    assert (np.abs(found[:, 1] - 0.08) < LIMIT * np.sqrt(0.08 * 0.92 / 500)).all()


def test_both_folds_give_up_the_same_modes():
    """With so many draws, one fold often has a map for each mode while the other does not."""
    for seed in range(6):
        found = masses_under_g([0, 2, 2.6, 3.4], [0.91, *[0.03] * 3], 2000, seed) > 0.005
        np.testing.assert_array_equal(*found)


@pytest.mark.slow
def test_the_mass_of_many_light_modes_is_counted_once():
    places, masses = np.array([-4, *np.linspace(0.5, 4.5, 8)]), np.array([0.92, *[0.01] * 8])
    with pm.Model() as model:
        x = pm.Uniform("x", -5, 5, shape=5)
        modes = pt.logsumexp(np.log(masses) - ((x[0] - places) / 0.005) ** 2 / 2)
        pm.Potential("fit", modes - 2 * x[1:] @ x[1:])
    runs = runs_of(drive(model, 400, tune=1000, chains=20), 2)
    assert_covers(*errors_of(runs, lambda p: p["x"][..., 0] > 0, 0.08))
