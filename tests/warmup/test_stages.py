"""The stages of warm-up by themselves, on densities given as arrays."""

import pickle

import numpy as np
from helpers import NormalPrior, answered, space_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_rb.model.block import Limits
from pymc_rb.stored.report import Caveat, Reason, Report
from pymc_rb.warmup.course import Pipeline
from pymc_rb.warmup.modes import Mode
from pymc_rb.warmup.pipeline import Warmup
from pymc_rb.warmup.pool import Pool, together
from pymc_rb.warmup.search.clusters import clusters_of
from pymc_rb.warmup.search.laplace import laplace
from pymc_rb.warmup.search.quasi_newton import ascend
from pymc_rb.warmup.search.tempering import temper

rngs = st.integers(0, 2**32).map(np.random.default_rng)
NO_LIMITS = Limits(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, bool))


@given(rngs, st.integers(2, 8))
def test_a_restart_finds_a_gaussian_and_its_covariance(rng, size):
    root = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.01, 1, size)
    target, space = (
        stats.multivariate_normal(rng.normal(size=size), root @ root.T),
        space_of(size, rng),
    )
    start = Mode(x := 3 * rng.normal(size=size), target.logpdf(x), np.diag(space.step))
    mode = answered(laplace(answered(ascend(start, space), target.logpdf), space), target.logpdf)
    assert mode.squared_distance(target.mean) < 1 + size / 5
    np.testing.assert_allclose(np.linalg.svd(mode.whiten @ root)[1], 1, atol=0.15)


def test_a_laplace_approximation_in_many_dimensions_is_centred_on_the_top():
    size, rng = 60, np.random.default_rng(0)
    target = stats.multivariate_normal(rng.normal(size=size))
    two_sds_off = target.mean + 2 / np.sqrt(size)
    start = Mode(two_sds_off, target.logpdf(two_sds_off), np.eye(size))
    mode = answered(laplace(start, space_of(size, rng)), target.logpdf)
    assert mode.squared_distance(target.mean) < 0.01


@given(st.lists(st.lists(st.integers(0, 3), max_size=4), max_size=4))
def test_tasks_side_by_side_each_get_their_own_answers(plans):
    def task(number, sizes):
        answers = []
        for size in sizes:
            answers += list((yield np.full((size, 1), number)))
        return answers

    tasks = [task(*pair) for pair in enumerate(plans)]
    assert answered(together(tasks), np.ravel) == [[i] * sum(p) for i, p in enumerate(plans)]


@given(rngs, st.integers(1, 4), st.integers(1, 5))
def test_far_groups_are_told_apart_and_one_group_is_left_whole(rng, count, size):
    labels = np.arange(200) % count
    particles = rng.normal(size=(200, size)) + 40 * labels[:, None] * rng.choice([-1, 1], size)
    groups = clusters_of(particles, NormalPrior(size))
    assert sorted(labels[group].tolist() for group in groups) == [
        [label] * np.sum(labels == label) for label in range(count)
    ]


def test_a_tempered_population_gives_two_modes_their_masses():
    def density(x):
        wide, narrow = (stats.norm.logpdf(x, at, sd).sum(axis=1) for at, sd in ((-4, 1), (4, 0.2)))
        return np.logaddexp(np.log(0.7) + wide, np.log(0.3) + narrow)

    shares = []
    for rng in np.random.default_rng(0).spawn(60):
        space, pool = space_of(2, rng), Pool(2)
        pool.add(x := space.draw_from_reference(rng, 1000), density(x))
        stage = temper(pool, space, rng, np.arange(len(x)), 1000)
        rows = answered(stage, density, pool)
        shares.append(np.mean(pool.x[rows, 0] > 2))
    assert abs(np.mean(shares) - 0.3) < 4 * stats.sem(shares) < 0.07


def test_a_copy_goes_on_from_its_pool_and_asks_for_nothing_twice():
    def evaluate(points, *_):
        return -np.cosh(points - 1).sum(axis=1)

    pipeline = Pipeline(NormalPrior(2), np.ones(2), 1.0, True)
    whole, broken = (Warmup(7, np.zeros((1, 2)), evaluate(np.zeros((1, 2)), True)) for _ in "ab")
    whole.resume(pipeline), broken.resume(pipeline)
    while whole.request is not None:
        np.testing.assert_array_equal(broken.request, whole.request)
        whole.advance(evaluate), broken.advance(evaluate)
        if len(whole.pool.x) % 7 == 0:
            broken = pickle.loads(pickle.dumps(broken))
            broken.resume(pipeline)
    assert broken.report(NO_LIMITS) == whole.report(NO_LIMITS)
    assert not whole.report(NO_LIMITS).caveats

    altered = whole.arrays() | {"seed": 8}  # as if another release had saved it
    (stranger := Warmup(**altered)).resume(pipeline)
    assert stranger.report(NO_LIMITS).caveats & Caveat.RESTARTED


counts = st.integers(0, 2**24)


@given(
    st.integers(0, sum(Caveat)), st.sampled_from(Reason), counts, counts, st.tuples(*[counts] * 4)
)
def test_a_report_is_read_back_from_its_vector(limits, reason, restarts, screened, calls):
    report = Report(5, Caveat(limits), reason, restarts, screened, 2, calls, (0.75, 0.25))
    assert Report.read(report.vector()) == report
