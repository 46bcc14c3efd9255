"""An angle whose posterior, von Mises around 3.1, straddles the cut at pi."""

from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest
from helpers import LIMIT, assert_close, assert_means, drive, reports_of
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import special, stats

import pymc_rb as rb
from pymc_rb.numerics.angles import best_turn, turned, wrapped

MEAN, CONCENTRATION = 3.1, 20


@pytest.fixture(scope="module")
def phase():
    with pm.Model() as model:
        circular = pm.distributions.transforms.circular
        angle = pm.Uniform("angle", -np.pi, np.pi, default_transform=circular)
        pm.Potential("fit", rb.black_box(lambda a: CONCENTRATION * np.cos(a - MEAN))(angle))
    return drive(model, 1000, chains=2)


@pytest.mark.filterwarnings("error::pymc_rb.ReliabilityWarning")
def test_it_is_one_mode_with_a_precise_fit_and_an_evidence(phase):
    assert [report.modes for report in reports_of(phase)] == [1, 1]
    assert_means(phase, lambda p: np.sin(p["angle"] - MEAN), 0, 0.001, ["auto"])
    assert_close(rb.log_evidence(phase), np.log(special.i0(CONCENTRATION)), 0.005)


def test_the_summary_is_circular(phase):
    row = rb.summary(phase, circ_var_names=["angle"], ci_prob=0.9, ci_kind="eti").iloc[0]
    sd = np.sqrt(-2 * np.log(special.i1(CONCENTRATION) / special.i0(CONCENTRATION)))
    assert abs(row["mean"] - MEAN) < LIMIT * row["mcse_mean"] < 0.005
    assert abs(row["sd"] - sd) < LIMIT * row["mcse_sd"] < 0.01
    below = stats.vonmises(CONCENTRATION).cdf(wrapped(row.iloc[2:4].to_numpy(float) - MEAN))
    assert np.abs(below - [0.05, 0.95]).max() < LIMIT * np.sqrt(0.05 * 0.95 / row["ess_tail"])
    with pytest.raises(KeyError, match="circ_var_names"):
        rb.summary(phase, circ_var_names="phase")


@pytest.mark.parametrize("plot", [rb.plot_posterior, rb.plot_forest, rb.plot_pair])
def test_plots_show_it_in_one_piece(phase, plot):
    low, high = plot(phase, circ_var_names="angle", ref_val=MEAN - 2 * np.pi).flat[0].get_xlim()
    pyplot.close("all")
    assert MEAN - 1.5 < low < np.pi < high < MEAN + 1.5


@given(st.integers(0, 2**32).map(np.random.default_rng), st.floats(-np.pi, np.pi))
def test_a_turn_takes_the_cut_away_from_the_draws_and_can_be_undone(rng, centre):
    x = wrapped(centre + rng.uniform(-1, 1, (200, 1)))
    by = np.array([best_turn(x[:, 0])])
    assert np.ptp(turned(x, by)) < 2
    np.testing.assert_allclose(wrapped(turned(turned(x, by), -by) - x), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("family", "parameters", "refused"),
    [
        (pm.Uniform, (0, 2 * np.pi), True),
        (pm.Uniform, (0, 360), True),
        (pm.Normal, (3, 0.5), True),
        (pm.Uniform, (0, 3.1416), False),
        (pm.Normal, (0, 10), False),
    ],
)
def test_a_prior_that_the_circular_transform_would_cut_is_refused(family, parameters, refused):
    with pm.Model():
        circular = pm.distributions.transforms.circular
        family("angle", *parameters, default_transform=circular, initval=1.0)
        with pytest.raises(ValueError, match=r"circular.*'angle'") if refused else nullcontext():
            assert rb.RBMetropolis().vars
