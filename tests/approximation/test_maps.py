"""Triangular maps and their fit, against quadrature, finite differences and known densities."""

import numpy as np
import pytest
from helpers import LIMIT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from pymc_rb.approximation import map_fit, map_terms
from pymc_rb.approximation.mixture_fit import (
    first_map,
    fitting,
    merge_if_as_good,
    refit,
    split_if_better,
)
from pymc_rb.approximation.points import Points
from pymc_rb.approximation.triangular import MEAN, SCALE, Maps
from pymc_rb.estimation.independent.control_fit import EFFORT
from pymc_rb.numerics.importance_weights import kish

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def random_map(rng):
    root = np.tril(0.3 * rng.normal(size=(2, 2)), -1) + np.diag(rng.uniform(0.7, 1.3, 2))
    one = map_terms.gaussian_map(rng.normal(size=2), root)
    one = map_terms.with_terms(one, np.array([[1, MEAN, 1, 2], [1, SCALE, 0, 2], [1, MEAN, 0, 3]]))
    return map_terms.with_parameters(one, rng.uniform(-0.25, 0.25, len(one.terms) + 6))


@settings(max_examples=10)
@given(rngs, st.sampled_from([0.0, 0.6]))
def test_a_mixture_integrates_to_one_and_draws_from_its_density(rng, defensive):
    maps = Maps.mixed([random_map(rng), random_map(rng)], np.array([1.0, 3.0]))
    maps = maps.defended(defensive)
    edges = np.sinh(np.linspace(-6, 6, 601))
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    grid = np.stack(np.meshgrid(middles, middles), -1).reshape(-1, 2)
    mass = np.exp(maps.logpdf(grid)) * np.outer(widths, widths).ravel()
    assert mass.sum() == pytest.approx(1, abs=2e-3)
    draws = maps.draw(rng, 20_000)
    for event in (lambda x: (x > 0).all(axis=1), lambda x: np.abs(x[:, 1]) > edges[420]):
        chance = mass @ event(grid)
        assert abs(event(draws).mean() - chance) < 4.5 * np.sqrt(chance * (1 - chance) / 20_000)


@given(rngs)
def test_the_fits_density_and_slopes_are_those_that_are_sampled_by(rng):
    one = random_map(rng)
    x, theta = one.push(rng.normal(size=(5, 2))), map_terms.parameters(one)
    fit = map_fit._Fit(one, Points.weighted(x, np.zeros(5), np.zeros(5), 1))
    assert np.ptp(fit.state.q.log_q - one.logpdf(x)) < 1e-4
    for row, step in zip(fit._jacobian(), 1e-6 * np.eye(len(theta)), strict=True):
        up, down = (map_terms.with_parameters(one, theta + s).logpdf(x) for s in (step, -step))
        np.testing.assert_allclose(row, (up - down) / 2e-6, rtol=1e-3, atol=1e-4)
    for row, step in zip(fit.state.q.in_u(), 1e-6 * one.root[0].T, strict=True):
        slope = (one.logpdf(x + step) - one.logpdf(x - step)) / 2e-6
        np.testing.assert_allclose(row, slope, rtol=1e-3, atol=1e-4)


@given(rngs, st.floats(2, 40))
def test_cutting_weights_reaches_the_effective_size_and_keeps_their_order(rng, least):
    logp = 5 * rng.normal(size=200)
    points = Points.weighted(np.zeros((200, 1)), logp, np.zeros(200), least)
    assert kish(points.log_weight) >= least
    assert (np.diff(points.log_weight[np.argsort(logp)]) > -1e-9).all()
    assert np.ptp(points.log_weight - points.log_measure - logp) < 1e-9


def terms_kept(rng):
    """Return whether each is kept: a term that the density needs, and two that it does not."""
    x = rng.normal(size=(2000, 2))
    logp = stats.norm.logpdf(x).sum(axis=1)
    x[:, 1] += 0.5 * x[:, 0] ** 2
    terms = [[1, MEAN, 1, 1], [1, SCALE, 0, 1], [1, MEAN, 2, 3]]
    start = map_terms.with_terms(map_terms.gaussian_map(np.zeros(2), np.eye(2)), np.array(terms))
    roughness = 0.1 * rng.normal(size=2000)
    fit = map_fit._Fit(start, Points.weighted(x, logp + roughness, logp, 1))
    for _ in range(5):
        fit.descend(10, 0.0)
    fit.drop_terms()
    return [term in map_terms.listed_terms(fit.state.map).tolist() for term in terms]


def test_useless_terms_are_dropped_and_the_needed_one_kept():
    kept = np.array([terms_kept(rng) for rng in np.random.default_rng(0).spawn(30)])
    by_luck = stats.chi2.sf(map_fit.SIGNIFICANCE / 2, 1)
    assert kept[:, 0].all()
    assert kept[:, 1:].mean() < by_luck + LIMIT * np.sqrt(by_luck / kept[:, 1:].size)


def funnel(z):
    x = np.column_stack([z[:, 0], z[:, 1] * np.exp(z[:, 0] / 2) + z[:, 0] ** 2])
    return x, stats.norm.logpdf(z).sum(axis=1) - z[:, 0] / 2


def two_modes(z):
    x = z + np.where(np.arange(len(z)) % 3, 6, -6)[:, None]
    logs = [np.log(w) + stats.norm.logpdf(x, m).sum(axis=1) for w, m in ((2 / 3, 6), (1 / 3, -6))]
    return x, np.logaddexp(*logs)


@pytest.mark.parametrize("target", [funnel, two_modes])
def test_the_fit_is_close_and_keeps_its_mass_on_fresh_points(target):
    rng = np.random.default_rng(0)
    x, logp = target(rng.normal(size=(3000, 2)))
    points = Points.weighted(x, logp + 100, logp, 1)
    g = split_if_better(first_map(points, EFFORT), points, EFFORT)
    x, logp = target(rng.normal(size=(3000, 2)))
    gaps = logp - g.logpdf(x)
    assert gaps.mean() < 0.05  # the best Gaussian is ten times as far
    # The mean of g / p is the mass that g has not lost to where the posterior has none.
    kept = np.exp(-gaps)
    assert kept.mean() > 1 - 1 / 500 - LIMIT * stats.sem(kept)


def test_a_thin_parabola_is_fitted_from_a_wide_gaussian_every_time():
    for rng in np.random.default_rng(0).spawn(10):
        z = rng.normal(size=(1000, 2))
        x, logp = np.column_stack([z[:, 0], z[:, 0] ** 2 + z[:, 1] / 50]), -(z**2).sum(axis=1) / 2
        points = Points.weighted(x, logp, logp, 0)
        with fitting():
            assert points.loss(first_map(points, map_fit.Effort(2, 0.01, 0.05)).logpdf(x)) < 0.05


@pytest.mark.parametrize(("light_mode", "left"), [(False, 1), (True, 2)])
def test_maps_along_a_ridge_are_merged_but_a_light_mode_keeps_its_own(light_mode, left):
    """The ridge's Gaussian fits so poorly that merging lowers the loss, even without the mode."""
    z = np.random.default_rng(0).normal(size=(3000, 2))
    x, logp = np.column_stack([z[:, 0], z[:, 0] ** 2 + z[:, 1] / 20]), -(z**2).sum(axis=1) / 2
    centre = np.array([0.0, -3.0] if light_mode else [1.0, 1.0])
    if light_mode:
        x[:30], logp[:30] = centre + z[:30] / 20, logp[:30] + np.log(20 / 99)
    wide, narrow = np.diag([1, 1.4]), np.eye(2) / 20
    parts = (
        map_terms.gaussian_map(np.array([0.0, 1.0]), wide),
        map_terms.gaussian_map(centre, narrow),
    )
    maps, points = Maps.mixed(parts, np.array([99, 1])), Points.weighted(x, logp, logp, 0)
    with fitting():
        assert len(merge_if_as_good(maps, points, map_fit.Effort(2, 0.01, 0.05)).parts()) == left


def loss_from_tilted_axes(rng):
    """Fit a parabola in six dimensions, from axes that are turned a little in every plane."""
    x, angles = rng.normal(size=(2000, 6)), 0.1 * rng.normal(size=(6, 6))
    logp = stats.norm.logpdf(x).sum(axis=1)
    x[:, -1] = x[:, 0] ** 2 + 0.3 * x[:, -1]
    root, axes = np.linalg.cholesky(np.cov(x.T)), linalg.expm(angles - angles.T)
    points = Points.weighted(x, logp, logp, 0)
    with fitting():
        fitted = map_fit.fit_map(map_terms.gaussian_map(x.mean(axis=0), root, axes), points, EFFORT)
    return points.loss(fitted.logpdf(x))


def test_axes_that_are_a_little_off_are_turned_until_the_fit_is_nearly_exact():
    assert max(map(loss_from_tilted_axes, np.random.default_rng(0).spawn(4))) < 0.003


def test_heavy_tails_are_along_the_coordinate_that_bends_another():
    one = map_terms.gaussian_map(np.zeros(12), np.eye(12))
    one = map_terms.with_terms(one, np.array([[11, MEAN, 1, 1]]))
    one = one._replace(coefficients=1.0 * one.bends)
    far = np.abs(one.defended(1.0).draw(np.random.default_rng(0), 20_000)) > 6
    assert far[:, 0].mean() > 2 * far[:, 1:11].mean()


def test_a_map_that_began_too_narrow_ends_with_tails_as_wide_as_the_posterior():
    x = np.random.default_rng(0).normal(size=(1000, 2))
    logp = -np.square(x).sum(axis=1) / 2
    start = map_terms.gaussian_map(np.zeros(2), 0.2 * np.eye(2))
    with fitting():
        fitted = refit(start, Points.weighted(x, logp, logp, 0), EFFORT)
    np.testing.assert_allclose(np.linalg.svd(fitted.root[0])[1], 1, atol=LIMIT / np.sqrt(2000))
