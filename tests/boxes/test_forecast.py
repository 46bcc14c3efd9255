"""A box whose length follows the data."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_close, drive

import pymc_rb as rb

pytestmark = pytest.mark.filterwarnings("ignore:.*object mode")


def test_a_forecast_solves_each_distinct_draw_once_unless_the_solver_is_random():
    """The slope's posterior is N(5/6, 1/6)."""
    calls, noise, rng = [], [0.0], np.random.default_rng(0)

    def line(slope, t):
        calls.append(slope)
        return slope * t + noise[0] * rng.normal()

    with pm.Model():
        t = pm.Data("t", np.arange(3.0))
        curve = pm.Deterministic("curve", rb.black_box(line, shape=(None,))(pm.Normal("slope"), t))
        pm.Normal("y", curve, observed=np.arange(3.0), shape=t.shape)
        idata = drive(None, 1000, chains=2, learn_proposal=False)
        pm.set_data({"t": np.arange(10.0)})
        calls.clear()
        settings = {"var_names": ["curve", "y"], "predictions": True, "progressbar": False}
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, random_seed=0, **settings)
        assert len(calls) < len(np.unique(idata["posterior"]["slope"])) + 40 < 1200
        noise[0] = 1.0
        noisy = pm.sample_posterior_predictive(idata, **settings)["predictions"]["curve"]
    assert len(np.unique(noisy[..., 0])) == 2000
    assert_close(rb.expectation(idata, idata["predictions"]["y"]), 5 / 6 * np.arange(10), 0.3)
    upper = rb.quantile(idata, idata["predictions"]["curve"][..., 9], 0.95)
    assert_close(upper, 9 * (5 / 6 + 1.6449 / 6**0.5), 0.5)
    assert len(rb.summary(idata, "y", group="predictions")) == 10
