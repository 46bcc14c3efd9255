"""Properties of the array code, against NumPy, ArviZ and quadrature."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from helpers import LIMIT
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from pymc_rb.approximation.gaussian import fit_gaussian
from pymc_rb.estimation.calibration.tilt import positive
from pymc_rb.estimation.errors import convergence
from pymc_rb.estimation.errors.batches import Batches
from pymc_rb.estimation.walk.features import Features
from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.numerics.importance_weights import systematic_resample, truncated
from pymc_rb.stored.record import common_part

rngs = st.integers(0, 2**32).map(np.random.default_rng)
probabilities = st.floats(0.01, 0.99)


def autoregression(rng, rho, shape):
    return signal.lfilter([1], [1, -rho], rng.normal(size=shape))


@given(rngs, st.integers(2, 4), st.integers(4, 200), st.floats(-0.9, 0.99), st.booleans())
def test_ess_and_r_hat_are_arvizs(rng, chains, draws, rho, ties):
    x = autoregression(rng, rho, (chains, draws))
    x = np.round(4 * x) if ties and draws > 20 else x
    dataset = xr.Dataset({"x": (("chain", "draw"), x)})
    assert convergence.ess(x) == pytest.approx(float(az.ess(dataset, method="mean")["x"]))
    assert convergence.r_hat(x) == pytest.approx(float(az.rhat(dataset)["x"]))


def test_standard_error_of_an_autoregression():
    rho, draws = 0.8, 4000
    x = autoregression(np.random.default_rng(0), rho, (200, 2, draws))
    ratios = convergence.standard_error(x) ** 2 * (2 * draws) * (1 - rho) ** 2
    # Geyer's estimate errs a little on the large side.
    assert -LIMIT * stats.sem(ratios) < ratios.mean() - 1 < 0.03 + LIMIT * stats.sem(ratios)


@given(rngs, st.integers(2, 100), probabilities)
def test_equal_weights_give_the_usual_quantile_and_hdi(rng, size, p):
    x = rng.normal(size=size)
    sample = WeightedSample(x, np.ones(size))
    assert sample.quantile(p) == pytest.approx(np.quantile(x, p))
    ordered, span = np.sort(x), int(p * size + 1e-12)
    first = np.argmin(ordered[span:] - ordered[: size - span])
    assert sample.hdi(p) == (ordered[first], ordered[first + span])


@given(rngs, st.integers(2, 60), probabilities)
def test_whole_weights_act_as_copies(rng, size, p):
    x, copies = rng.normal(size=size), rng.multinomial(size, np.ones(size) / size)
    weighted, repeated = WeightedSample(x, copies), np.repeat(x, copies)
    assert weighted.quantile(p) == pytest.approx(np.quantile(repeated, p))
    assert weighted.hdi(p) == WeightedSample(repeated, np.ones(size)).hdi(p)


@given(rngs, st.integers(1, 50), st.integers(1, 200))
def test_resampling_is_within_one_of_the_expected_copies(rng, size, count):
    weights = rng.exponential(size=size) * np.append(1, rng.random(size - 1) < 0.7)
    copies = np.bincount(systematic_resample(weights, count, rng), minlength=size)
    assert (np.abs(copies - count * weights / weights.sum()) < 1).all()


@given(rngs, st.integers(1, 50), st.integers(0, 60))
def test_truncation_lowers_only_the_largest_weights_and_to_the_next_one(rng, size, count):
    logs = np.append(-np.inf, np.sort(rng.normal(size=size)))
    kept = max(size - count, 1) + 1
    expected = np.append(logs[:kept], np.full(size + 1 - kept, logs[kept - 1]))
    np.testing.assert_array_equal(truncated(logs, count), expected)


@given(st.integers(1, 40), st.integers(16, 30_000))
def test_stretches_cover_every_draw_and_batch_once(chains, draws):
    batches = Batches(chains, draws)
    seen, batch_count = np.zeros((chains, draws), int), 0
    for stretch in batches.stretches():
        seen[stretch.chain, stretch.rows] += 1
        block = batches.blocks[stretch.block]
        assert block.start <= stretch.batches.start == batch_count
        batch_count += len(stretch.starts)
        assert batch_count == stretch.batches.stop <= block.stop
    assert (seen == 1).all()


@given(rngs)
def test_features_gaussian_means_match_quadrature(rng):
    features = Features(np.array([0, 2]), rng.normal(size=2), 1 + rng.random(2), True, 5, True)
    mean, root = rng.normal(size=(1, 3)), 0.3 * rng.normal(size=(3, 3))
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 3)
    mass = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / weights.sum() ** 3
    exact = features(mean, root @ root.T)[:, 0]
    assert len(exact) == features.count
    np.testing.assert_allclose(exact, features(mean + grid @ root.T) @ mass, atol=1e-4)


@given(rngs, st.integers(1, 5))
def test_a_gaussian_is_recovered_from_its_log_densities(rng, size):
    mean, root = rng.normal(size=size), rng.normal(size=(size, size))
    covariance, points = root @ root.T + np.eye(size), rng.normal(size=(100, size))
    logp = stats.multivariate_normal(mean, covariance).logpdf(points)
    fit = fit_gaussian(points, logp)
    np.testing.assert_allclose(fit.mean, mean, atol=1e-8)
    np.testing.assert_allclose(fit.root @ fit.root.T, covariance, atol=1e-8)
    assert fit_gaussian(points, -logp) is None


@given(st.floats(-50, 50))
def test_the_tilt_is_positive_with_the_slope_that_it_reports(linear):
    (low, high), (slope, _) = positive(np.array([linear, linear + 1e-6]))
    assert low > 0
    assert (high - low) / 1e-6 == pytest.approx(slope, abs=1e-4)


@given(st.lists(st.integers(0, 30) | st.integers(0, 10**7), min_size=1, max_size=6))
def test_the_common_part_has_the_most_chains_that_keep_a_quarter_of_the_draws(lengths):
    longest_first = sorted(lengths, reverse=True)
    draws = {count: count * length for count, length in enumerate(longest_first, 1)}
    most = max(count for count in draws if draws[count] >= max(draws.values()) / 4)
    chains, length = common_part(np.array(lengths))
    assert (len(chains), length) == (most, longest_first[most - 1])
    assert min(lengths[chain] for chain in chains) == length
