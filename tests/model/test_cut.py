"""A density cut into each box's inputs, the boxes, and the remainder."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import BlackBox, assert_same_run, drive
from scipy import stats

import pymc_rb as rb
from pymc_rb.model.density import call_here
from pymc_rb.model.remainder import obstacle
from pymc_rb.step.metropolis import sampler_of
from pymc_rb.stored.report import Emulation


def density_of(model):
    return sampler_of(rb.RBMetropolis(model=model, tune=False)).density


@pytest.fixture(scope="module")
def chained():
    """One function for two subjects, and a box that takes both results."""
    with pm.Model() as model:
        x, scaled = pm.Normal("x", shape=2), rb.black_box(lambda x, by: by * x)
        first, second = scaled(x[0], pm.Data("by", 2.0)), scaled(x[1] + 1, 3.0)
        pm.Normal("y", rb.black_box(np.add)(first, second), observed=1.0)
        pm.Deterministic("again", scaled(x[1] + 1, 3.0))
    return model


def test_the_parts_can_be_asked_for(chained):
    density, x = density_of(chained), np.array([0.5, -2.0])
    cut, prior = density.cut, stats.norm.logpdf(x).sum()
    assert [len(stage.boxes) for stage in cut.stages] == [2, 1]
    assert sorted(float(own) for (own,) in cut.inputs(cut.stages[0], x, [])) == [-1.0, 0.5]
    outputs = cut.outputs(x, call_here)
    assert (sorted(outputs[:2]), outputs[2]) == ([-3.0, 1.0], -2.0)
    assert cut.free_terms(x) == pytest.approx(prior)
    assert cut.paid_terms(x, [*outputs[:2], np.array(0.0)]) == pytest.approx(stats.norm.logpdf(1))
    assert density(x) == pytest.approx(prior + stats.norm.logpdf(3))


def test_a_boxs_data_follow_set_data(chained):
    density, x = density_of(chained), np.array([1.0, -1.0])
    pm.set_data({"by": 1.0}, model=chained)
    assert density.data_changed()
    density.refresh()
    assert density(x) == pytest.approx(stats.norm.logpdf([1, -1, 0]).sum())
    pm.set_data({"by": 2.0}, model=chained)


def test_boxes_that_feed_one_another_give_the_same_draws_in_workers(chained):
    idata = drive(chained, 100, chains=2, cores=2)
    assert_same_run(idata, drive(chained, 100, chains=2))
    np.testing.assert_allclose(idata["posterior"]["again"], 3 * idata["posterior"]["x"][..., 1] + 3)


def test_there_is_no_gradient_where_pytensor_has_none():
    with pm.Model() as model:
        curve = rb.black_box(abs)(pm.Normal("x"))
        pm.Potential("fit", pytensor.gradient.undefined_grad(curve))
    assert obstacle(density_of(model).cut) == Emulation.NO_GRADIENT


@pytest.mark.filterwarnings("ignore:.*object mode")
@pytest.mark.parametrize("way", ["scan", "vectorize"])
def test_an_op_within_another_makes_that_a_box(way):
    with pm.Model() as model:
        rows, op = pm.Flat("x", shape=(3, 2)), BlackBox()
        if way == "scan":
            pm.Potential("fit", pytensor.scan(op, [rows], return_updates=False))
        else:
            pm.Potential("fit", pt.vectorize(op, "(n)->()")(rows))
    density = density_of(model)
    assert (len(density.boxes), density(np.ones(6))) == (1, -3)
