"""The emulator, the replicas' moves and the bridge, on arrays."""

import numpy as np
from helpers import LIMIT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_rb.approximation.emulator import fit_line, fit_process
from pymc_rb.moves.replicas import Metrics, Replicas
from pymc_rb.warmup.emulation import bridge, tuning

rngs = st.integers(0, 2**32).map(np.random.default_rng)
TIMES = np.linspace(0, 2, 30)


def curves(u):
    return np.hstack([u[:, :1] * np.exp(-u[:, 1:2] * TIMES), np.sin(u[:, 2:] + u[:, :1])])


def inputs(rng, count):
    return np.column_stack([rng.lognormal(0, 0.2, (count, 2)), rng.normal(0, 0.3, count)])


@given(rngs)
@settings(max_examples=10)
def test_an_emulator_predicts_fresh_points_and_its_chain_rule_is_that_of_its_values(rng):
    u, fresh, positive = inputs(rng, 120), inputs(rng, 20), np.array([True, True, False])
    emulator = fit_process(u, curves(u), positive, 3, np.full(31, 100.0))
    outputs, pull_back = emulator.predict(fresh)
    assert np.median(np.abs(outputs - curves(fresh)).max(axis=1)) < 1e-3
    slopes, step = rng.normal(size=outputs.shape), 1e-4 * rng.normal(size=fresh.shape)
    change = emulator.predict(fresh + step)[0] - emulator.predict(fresh - step)[0]
    np.testing.assert_allclose(
        (change * slopes).sum(1), 2 * (pull_back(slopes) * step).sum(1), atol=1e-6
    )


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
    rng, replicas = np.random.default_rng(0), Replicas(two_modes, np.full((4000, 2), -4.0))
    for _ in range(60):
        replicas.advance(POOR, rng)
    wide = replicas.x[replicas.x[:, 0] > -2.5]
    assert abs(len(wide) / 4000 - 0.7) < LIMIT * np.sqrt(0.21 / 4000)
    assert abs(wide.var() - 1) < LIMIT * np.sqrt(2 / wide.size)
    assert abs(wide.mean() - 3) < LIMIT / np.sqrt(wide.size)


def test_the_bridge_finds_the_mass():
    rng, replicas = np.random.default_rng(0), Replicas(two_modes, POOR.centre[np.arange(32) % 2])
    metrics, run, _ = tuning.mixed(replicas, tuning.tuned(replicas, POOR, rng), rng)
    log_mass, error = bridge.log_mass(two_modes, metrics, run, rng)
    assert abs(log_mass - np.log(7)) < LIMIT * error < 0.05


def test_replicas_that_cannot_explore_a_funnel_are_found_out():
    def funnel(x):
        v, pulls = x[:, :1], x[:, 1:] * np.exp(-x[:, :1])
        squares = (pulls * x[:, 1:]).sum(axis=1, keepdims=True)
        return -(v**2 / 18 + 4 * v + squares / 2)[:, 0], np.hstack(
            [squares / 2 - 4 - v / 9, -pulls]
        )

    rng, metrics = (
        np.random.default_rng(0),
        Metrics(np.zeros(1), np.zeros((1, 9)), np.eye(9)[None], np.ones(1)),
    )
    replicas = Replicas(funnel, rng.normal(size=(32, 9)))
    with np.errstate(all="ignore"):
        for _ in range(3):
            metrics = tuning.tuned(replicas, metrics, rng)
        assert tuning.mixed(replicas, metrics, rng) is None
