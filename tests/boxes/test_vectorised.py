"""black_box(vectorize=True). The posterior is N(2 / 3, 1 / 3) in each coordinate."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_means, assert_same_run, drive, function_model, run

import pymc_rb as rb


def one_point(x):
    return -np.sum((x - 1) ** 2, axis=-1)


def vectorised_model(function):
    with pm.Model() as model:
        pm.Potential("fit", rb.black_box(function, vectorize=True)(pm.Normal("x", shape=2)))
    return model


def recording(sizes):
    return lambda x: sizes.append(len(x)) or one_point(x)


def test_it_gives_the_same_draws_in_far_fewer_calls():
    sizes, settings = [], {"draws": None, "tune": None, "ess": 400}
    idata = drive(vectorised_model(recording(sizes)), **settings)
    assert_same_run(idata, drive(function_model(one_point), **settings))
    assert np.mean(sizes) > 10


def test_under_pm_sample_alone_and_beside_another_step():
    sizes = []
    assert_means(run(model := vectorised_model(recording(sizes)), 500, chains=2), "x", 2 / 3, 0.03)
    assert np.mean(sizes) > 3
    with model:
        step = pm.Metropolis()
    assert np.ptp(run(model, 50, tune=0, chains=1, step=step)["posterior"]["x"].values) > 0


def test_a_box_that_feeds_another_and_one_with_data():
    def residuals(x, *, seen):
        return x - seen

    with pm.Model() as model:
        box = rb.black_box(residuals, shape=2, vectorize=True)
        gaps = pm.Deterministic("gaps", box(pm.Normal("x", shape=2), seen=np.ones(2)))
        pm.Potential("fit", rb.black_box(lambda r: -(r**2).sum(axis=1), vectorize=True)(gaps))
    assert_means(drive(model, 500, chains=2), "gaps", -1 / 3, 0.03)


def test_an_exception_rejects_only_the_point_that_raised_it():
    def solver(x):
        if (x[:, 0] > 2 / 3).any():
            raise FloatingPointError
        return one_point(x)

    with pytest.warns(UserWarning, match="reject_on"):
        idata = drive(vectorised_model(solver), 1000, chains=1, reject_on=FloatingPointError)
    assert_means(idata, "x", 2 / 3 - np.array([np.sqrt(2 / np.pi / 3), 0]), 0.04)


@pytest.mark.parametrize(
    "function", [lambda x: -np.sum(x**2), lambda x: one_point(x) - x.sum()], ids=["sum", "mixed"]
)
def test_a_function_that_does_not_keep_points_apart_is_refused(function):
    with pytest.raises((ValueError, rb.ChainError), match="vectorize"):
        drive(vectorised_model(function), 50, chains=1)
