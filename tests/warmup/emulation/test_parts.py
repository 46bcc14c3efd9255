"""The emulator, the replicas' moves and their population, on arrays."""

import numpy as np
import pytest
from helpers import LIMIT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_rb.approximation.emulator import Typical, fit_emulator, fit_line
from pymc_rb.approximation.process import kernel
from pymc_rb.moves.replica_tuning import with_gaussians
from pymc_rb.moves.replicas import Metrics, Replicas
from pymc_rb.warmup.emulation import bridge
from pymc_rb.warmup.emulation.population import Population

rngs = st.integers(0, 2**32).map(np.random.default_rng)
TIMES = np.linspace(0, 2, 30)


def curves(u):
    return np.hstack([u[:, :1] * np.exp(-u[:, 1:2] * TIMES), np.sin(u[:, 2:] * u[:, :1])])


def inputs(rng, count):
    return np.column_stack([rng.lognormal(0, 0.2, (count, 2)), rng.normal(0, 0.3, count)])


@given(rngs)
@settings(max_examples=10)
def test_an_emulator_predicts_fresh_points_and_its_chain_rule_is_that_of_its_values(rng):
    u, fresh, positive = inputs(rng, 120), inputs(rng, 20), np.array([True, True, False])
    typical = Typical(u, curves(u), np.full((120, 31), 100.0))
    emulator = fit_emulator(u, curves(u), positive, 3, typical)
    outputs, pull_back = emulator.predict(fresh)
    assert np.median(np.abs(outputs - curves(fresh)).max(axis=1)) < 1e-3
    slopes, step = rng.normal(size=outputs.shape), 1e-4 * rng.normal(size=fresh.shape)
    change = emulator.predict(fresh + step)[0] - emulator.predict(fresh - step)[0]
    np.testing.assert_allclose(
        (change * slopes).sum(1), 2 * (pull_back(slopes) * step).sum(1), atol=1e-6
    )


@given(rngs, st.floats(0, 100))
def test_the_kernel_is_its_formula_and_has_that_formulas_slope(rng, roughness):
    def formula(half_square):
        r = np.sqrt(2 * half_square)
        return np.exp(-half_square) + roughness * (1 + 2 * r) / (1 + r) ** 2

    first, second = rng.normal(size=(2, 6, 3))
    at = np.square(first[:, None] - second).sum(axis=2) / 2
    np.testing.assert_allclose(kernel(first, second, roughness), formula(at), 1e-9)
    slope = (formula(at - 1e-6) - formula(at + 1e-6)) / 2e-6
    np.testing.assert_allclose(kernel(first, second, roughness, slope=True), slope, 1e-5, 1e-7)


@given(rngs)
@settings(max_examples=5)
def test_a_step_beside_a_long_shelf_is_not_taken_for_noise(rng):
    def crowded(count):
        return rng.normal(size=(count, 1)) * rng.choice([1, 100], (count, 1))

    u, shelf, fresh = crowded(150), rng.uniform(3, 200, (100, 1)), crowded(100)
    typical = Typical(shelf, np.tanh(shelf), np.full((100, 1), 15.0))
    emulator = fit_emulator(u, np.tanh(u), np.array([False]), 1, typical)
    outputs, pull_back = emulator.predict(fresh)
    assert np.quantile(np.abs(outputs - np.tanh(fresh)), 0.9) < 0.05
    change = emulator.predict(fresh + 1e-4)[0] - emulator.predict(fresh - 1e-4)[0]
    np.testing.assert_allclose(pull_back(np.ones((100, 1))), change / 2e-4, atol=1e-3)


@given(rngs, st.integers(1, 4))
def test_a_plane_is_exact_for_a_linear_box_with_repeated_and_constant_inputs(rng, rank):
    mixing, slopes = rng.normal(size=(rank, rank + 2)), rng.normal(size=(rank + 3, 5))
    u = np.column_stack([rng.normal(size=(rank + 4, rank)) @ mixing, np.ones(rank + 4)])
    outputs = (u - u[0]) @ slopes  # 0 at the first point, so that no output is taken in logs
    plane = fit_line(u[:-1], outputs[:-1], np.zeros(rank + 3, bool), rank)
    np.testing.assert_allclose(plane.predict(u[-1:])[0], outputs[-1:], atol=1e-6)


def two_modes(x):
    """7 times a mixture: 30% at (-4, -4) with an sd of 0.2, and 70% at (3, 3) with an sd of 1."""
    centres, sds = np.array([[-4.0], [3.0]]), np.array([[0.2], [1.0]])
    u = (x[:, None] - centres) / sds
    parts = np.log([2.1, 4.9]) + stats.norm.logpdf(u).sum(axis=-1) - 2 * np.log(sds[:, 0])
    return special.logsumexp(parts, 1), -np.einsum("nk,nkd->nd", special.softmax(parts, 1), u / sds)


POOR = Metrics(
    np.log([0.8, 0.2]),
    np.array([[-3.9, -4.1], [2.0, 3.0]]),
    np.array([0.3 * np.eye(2), [[0.7, 0], [0.4, 1.3]]]),
    np.array([0.5, 0.5]),
)


def test_replicas_give_modes_their_masses_whatever_their_gaussians_are():
    rng, replicas = np.random.default_rng(0), Replicas(two_modes, np.full((4000, 2), -4.0), POOR)
    for _ in range(60):
        replicas.advance(rng)
    wide = replicas.x[replicas.x[:, 0] > -2.5]
    assert abs(len(wide) / 4000 - 0.7) < LIMIT * np.sqrt(0.21 / 4000)
    assert abs(wide.var() - 1) < LIMIT * np.sqrt(2 / wide.size)
    assert abs(wide.mean() - 3) < LIMIT / np.sqrt(wide.size)


def test_a_population_mixes_and_finds_the_mass():
    population = Population(POOR.centre[np.arange(256) % 2], POOR, np.random.default_rng(0))
    mixed = population.mix(two_modes, thoroughly=True)
    log_mass, error = bridge.total(
        *bridge.log_masses(two_modes, population.metrics, mixed.draws, population.rng)
    )
    assert mixed.transitions is not None
    assert abs(log_mass - np.log(7)) < LIMIT * error < 0.05


@pytest.mark.parametrize(("log_factor", "is_kept"), [(-4, True), (-15, False)])
def test_members_that_cannot_cross_leave_only_a_negligible_mode(monkeypatch, log_factor, is_kept):
    def lopsided(x):
        logp, gradient = two_modes(x)
        return logp + log_factor * (x[:, 0] < -2.5), gradient

    monkeypatch.setattr("pymc_rb.moves.replicas.JUMPS", 0)
    rng, which = np.random.default_rng(0), np.arange(512) % 2
    x = np.array([-4, 3])[which, None] + np.array([0.2, 1])[which, None] * rng.normal(size=(512, 2))
    (population := Population(x, POOR, rng)).mix(lopsided, thoroughly=False)
    assert (population.x[:, 0] < -2.5).any() == is_kept


@pytest.mark.parametrize("mass", [1e-6, 0.2])
def test_a_mode_with_few_members_gets_its_mass_in_many_dimensions(mass):
    """It starts with four members, and a Gaussian that is far too wide in a dozen directions."""
    size, members, rng = 40, 200, np.random.default_rng(0)
    centres, sds = np.array([[0.0], [4.0]]) * np.ones(size), np.ones((2, size))
    sds[1, :12] = 0.2

    def density(x):
        u = (x[:, None] - centres) / sds
        logs = np.log([1 - mass, mass]) - (u**2 / 2 + np.log(sds)).sum(axis=2)
        gradient = -(special.softmax(logs, axis=1)[..., None] * u / sds).sum(axis=1)
        return special.logsumexp(logs, axis=1), gradient

    which = 1 * (np.arange(members) < 4)
    x = centres[which] + sds[which] * rng.normal(size=(members, size))
    population = Population(x, with_gaussians(None, centres, np.array([np.eye(size)] * 2)), rng)
    for _ in range(2):  # as in the rounds before the last
        population.mix(density, thoroughly=False)
    assert population.mix(density, thoroughly=True).transitions is not None
    share = (population.x.mean(axis=1) > 2).mean()
    assert abs(share - mass) < LIMIT * np.sqrt(mass * (1 - mass) / members)


def test_a_population_that_does_not_mix_says_so_after_a_bounded_effort(monkeypatch):
    """The gradient is withheld, and the ring is too thin to be followed without it."""
    evaluations = []

    def ring(x):
        evaluations.append(len(x))
        return -np.square((np.linalg.norm(x, axis=1) - 1) / 1e-4), 0 * x

    monkeypatch.setattr("pymc_rb.warmup.emulation.population.MOST_EVALUATIONS", 50_000)
    rng = np.random.default_rng(0)
    angle, metrics = rng.uniform(0, 7, 128), POOR._replace(centre=np.zeros((2, 2)))
    population = Population(np.column_stack([np.cos(angle), np.sin(angle)]), metrics, rng)
    assert population.mix(ring, thoroughly=True).transitions is None
    assert sum(evaluations) < 60_000
