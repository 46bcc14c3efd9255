"""Walks into the tails, on posteriors with an arm whose mass and shape are known."""

import numpy as np
import pytensor.tensor as pt
import pytest
from helpers import (
    LIMIT,
    allows,
    answered,
    assert_covers,
    drive,
    errors_of,
    potential_model,
    runs_of,
)
from scipy import special, stats

import pymc_rb as rb
from pymc_rb.approximation.map_terms import gaussian_map
from pymc_rb.moves.learned import LearnedProposal
from pymc_rb.warmup import handover
from pymc_rb.warmup.learning.adaptive_importance import AdaptiveImportance
from pymc_rb.warmup.learning.importance_sample import ImportanceSample
from pymc_rb.warmup.learning.neck import in_the_neck
from pymc_rb.warmup.learning.tail_walks import walk_into_tails
from pymc_rb.warmup.pool import Pool

BULK = stats.multivariate_normal(np.zeros(3))
ARM_CENTRE, ARM_SD, ARM_MASS = np.array([5.0, 1, 1]), np.array([2, 0.4, 0.4]), 0.04


def with_arm(x):
    arm = stats.norm.logpdf(x, ARM_CENTRE, ARM_SD).sum(axis=-1)
    return np.logaddexp(np.log1p(-ARM_MASS) + BULK.logpdf(x), np.log(ARM_MASS) + arm)


def walked(density, seed=0):
    """Return the draws of a wide normal, and the points that the walks then paid for."""
    rng, pool, wide = (
        np.random.default_rng(seed),
        Pool(3),
        gaussian_map(np.zeros(3), 1.3 * np.eye(3)),
    )
    x, sample = wide.draw(rng, 3000), ImportanceSample(pool)
    pool.add(x, density(x))
    sample.add_round(wide, len(x), np.arange(len(x)))
    ends = np.full(3, 50.0)
    q = LearnedProposal(
        gaussian_map(np.zeros(3), np.eye(3)), -ends, ends, np.zeros(1, int), 0 * ends
    )
    answered(walk_into_tails(pool, sample, q, 0.0, len(x), rng, False, []), density, pool)
    return x, pool.x[len(x) :]


def test_walks_go_up_an_arm_beyond_the_draws():
    counts = []
    for seed in range(9):
        drawn, found = walked(with_arm, seed)
        on_arm = found[(np.abs(found - ARM_CENTRE) < 2 * ARM_SD).all(axis=1)]
        counts.append(np.sum(on_arm[:, 0] > drawn[:, 0].max()))
    assert np.median(counts) > 10


def test_no_calls_are_spent_where_nothing_is_missed():
    assert not len(walked(BULK.logpdf)[1])


def test_a_neck_is_where_the_search_stood_a_little_higher_than_the_draws_and_q_is_far_too_low():
    q, pool = gaussian_map(np.zeros(3), np.eye(3)), Pool(3)
    x, sample = q.draw(np.random.default_rng(0), 3000), ImportanceSample(pool)
    pool.add(x, BULK.logpdf(x))
    sample.add_round(q, len(x), np.arange(len(x)))
    peak, far = BULK.logpdf(np.zeros(3)), [4.0, 0, 0]
    # In the neck; too deep to have mass; a mere tail; and a peak that q has about right.
    pool.add(np.array([far, far, far, [0, 0, 0]]), peak + np.array([1, 10, -2, 1]))
    assert in_the_neck(pool, sample, q, 0.0).tolist() == [len(x)]
    assert not len(in_the_neck(pool, sample, q, 10.0))  # as noise may have lifted it


@pytest.mark.slow
@allows("short")
def test_an_arm_is_learnt_and_its_mass_known_better_than_from_independent_draws():
    def density(x):
        arm = -(((x - ARM_CENTRE) / ARM_SD) ** 2).sum() / 2 + np.log(ARM_MASS / ARM_SD.prod())
        return pt.logaddexp(np.log1p(-ARM_MASS) - x @ x / 2, arm)

    truth = ARM_MASS * stats.norm.sf(6, 5, 2)
    idata = drive(potential_model(3, density), tune=1000, chains=24)
    error, mcse = errors_of(runs_of(idata, 2), lambda p: p["x"][..., 0] > 6, truth)
    assert_covers(error, mcse)
    assert np.mean(error**2) < truth / 4000


def saturation(x, library=np):
    """A Michaelis-Menten curve, in the logs of two half-Cauchy parameters: a long thin tail."""
    dose, top, half = np.linspace(0.2, 2, 12), library.exp(x[..., :1]), library.exp(x[..., 1:])
    residuals = (dose / (1 + dose) - top * dose / (half + dose)) / 0.15
    return (x - library.log1p(library.exp(2 * x))).sum(axis=-1) - (residuals**2).sum(axis=-1) / 2


@pytest.mark.slow
@allows("out of calls")
def test_learning_for_a_first_answer_still_looks_for_a_thin_tail(monkeypatch):
    """Judged by the mass, on a grid, where the posterior is over ten times the proposal."""
    axis, cell = np.linspace(-10, 10, 800, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    log_mass = special.log_softmax(saturation(grid))
    grid, log_mass = grid[log_mass > -28], log_mass[log_mass > -28]
    model, learnt, moves_for = (
        potential_model(2, lambda x: saturation(x, pt)),
        [],
        handover.moves_for,
    )
    step = rb.RBMetropolis(model=model)

    def noting(pool, findings, *rest):
        learnt.append((tuned := moves_for(pool, findings, *rest)).proposal.maps)
        return tuned

    def log_missed(seed):
        drive(model, None, step=step, ess=400, max_calls=5000, tune=None, random_seed=seed)
        thin = log_mass - np.log(cell**2) - learnt[-1].logpdf(grid) > np.log(10)
        return np.log(np.exp(log_mass) @ thin + 1e-5)

    monkeypatch.setattr(handover, "moves_for", noting)
    usual = np.array([log_missed(seed) for seed in range(180)])
    monkeypatch.setattr(AdaptiveImportance, "_ends_early", lambda *_: False)
    gain = np.array([log_missed(seed) for seed in range(180)]) - usual
    assert gain.mean() > LIMIT * stats.sem(gain)
