"""Each rule of learning the proposal, on a density that needs it."""

import numpy as np
import pytest
from helpers import LIMIT, answered, normal_mixture, parabola, space_of

from pymc_rb.approximation.map_terms import gaussian_map
from pymc_rb.approximation.triangular import Maps
from pymc_rb.warmup import loop
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.learning import adaptive_importance
from pymc_rb.warmup.learning.adaptive_importance import AdaptiveImportance, SearchRefuted
from pymc_rb.warmup.modes import Mode
from pymc_rb.warmup.pool import Pool


def learning_from(density, centres, sds, minor_optima=0):
    """The last few of the optima are `minor_optima`."""
    optima = [
        Mode(x, density(x), sd * np.eye(2))
        for x, sd in zip(np.array(centres, float), sds, strict=True)
    ]
    count, rng = len(optima) - minor_optima, np.random.default_rng(0)
    findings = Findings(modes=optima[:count], minor_optima=optima[count:])
    return AdaptiveImportance(Pool(2), space_of(2, rng), findings, rng)


def learn(learning, density):
    answered(loop.Rounds(learning.pool, learning.findings).run(learning), density, learning.pool)


def test_an_arm_that_a_restart_ended_on_has_a_map_from_the_start():
    centres, sds = [[0, 0], [3, 0]], [0.1, 1]
    density = normal_mixture(centres, sds, [0.9, 0.1])
    learning = learning_from(density, centres, sds, minor_optima=1)
    np.testing.assert_allclose(learning.maps.centre, centres)


def test_optima_along_one_ridge_end_as_one_map():
    learning = learning_from(parabola, [[-1, 1], [0, 0], [1, 1]], [0.2] * 3)
    learn(learning, parabola)
    assert len(learning._best.maps.parts()) == 1


def test_a_light_mode_is_proposed_far_more_often_than_its_mass():
    centres, sds = [[-4, 0], [4, 0]], [0.1, 0.1]
    learning = learning_from(density := normal_mixture(centres, sds, [1, 1e-3]), centres, sds)
    learn(learning, density)
    draws = learning._best.maps.draw(learning.rng, 20_000)
    assert np.mean(np.abs(draws - centres[1]).max(axis=1) < 0.5) > 0.01


def test_the_draws_correct_the_weights_that_a_fit_leaves(monkeypatch):
    def equal_weights(maps, *_):
        return Maps.mixed(maps.parts(), np.ones(2))

    for fit in ("refit", "merge_if_as_good", "add_if_better"):
        monkeypatch.setattr(adaptive_importance, fit, equal_weights)
    centres, sds = [[-4, 0], [4, 0]], [0.3, 0.3]
    learning = learning_from(density := normal_mixture(centres, sds, [0.8, 0.2]), centres, sds)
    learn(learning, density)
    error = np.sqrt(0.8 * 0.2 / (learning.sample.drawn / 2))  # half of the draws are effective
    assert abs(learning.proposal.masses[0] - 0.8) < LIMIT * error


def test_a_refit_that_goes_wrong_does_not_replace_a_good_proposal(monkeypatch):
    spoilt = gaussian_map(np.array([1.5, 0.0]), np.eye(2))
    monkeypatch.setattr(adaptive_importance, "refit", lambda *_: spoilt)
    monkeypatch.setattr(loop, "MOST_ROUNDS", 2)
    learning = learning_from(density := normal_mixture([[0, 0]], [1], [1]), [[0, 0]], [1])
    learn(learning, density)
    np.testing.assert_array_equal(learning._best.maps.centre, [[0, 0]])


def test_much_mass_beyond_the_modes_refutes_the_search_though_no_point_is_higher():
    def egg_box(x):
        return 4 * np.cos(30 * x).sum(axis=-1) - np.square(x).sum(axis=-1) / 2

    learning = learning_from(egg_box, [[0, 0]], [1 / 60])
    learning.findings.screened = 100
    with pytest.raises(SearchRefuted):
        learn(learning, egg_box)
