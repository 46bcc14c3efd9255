"""log_evidence, against closed forms."""

import math
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    PYMC_5,
    SAVED_RECORDS,
    WALK,
    Y,
    assert_close,
    assert_covers,
    drive,
    function_model,
    regression_model,
    run,
    runs_of,
)
from scipy import special, stats

import pymc_rb as rb
from pymc_rb.model.normalisation import doubtful_parts

REGRESSION = stats.norm.logpdf(Y, 0, np.sqrt(2)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, WALK], ids=["learned", "walk"])
def test_error_bars_hold_on_a_skewed_posterior(settings):
    with pm.Model() as model:
        pm.Binomial("y", 20, pm.Beta("p", 2, 3, shape=2), observed=[14, 0])
    truth = np.sum(np.log(special.comb(20, [14, 0])) + special.betaln([16, 2], [9, 23]))
    results = map(rb.log_evidence, runs_of(drive(model, 1500, chains=24, **settings), 2))
    estimate, mcse = np.transpose([result.to_dataarray() for result in results])
    assert_covers(estimate - truth + 2 * special.betaln(2, 3), mcse)
    assert mcse.max() < (0.03 if settings else 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, WALK], ids=["learned", "walk"])
def test_walls_and_angles_lose_no_mass(settings):
    with function_model(lambda x: 0.0 if x[0] > 0 else -np.inf, 1) as model:
        pm.VonMises("angle", 1.0, 0.5)
    assert_close(rb.log_evidence(drive(model, 5000, **settings)), np.log(0.5), 0.04)


@pytest.mark.parametrize("name", SAVED_RECORDS)
def test_from_saved_files(name):
    idata = az.from_netcdf(Path(__file__).parents[1] / "data" / f"record_{name}.nc")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_close(rb.log_evidence(idata), REGRESSION, 0.1)
    assert any("version 1" in str(warning.message) for warning in caught) == ("v1" in name)


@pytest.mark.slow
def test_a_normalised_model_without_data_gives_zero_in_silence():
    with pm.Model() as model:
        pm.Dirichlet("w", [2, 3, 4]), pm.ZeroSumNormal("z", shape=3)
        pm.TruncatedNormal("t", 0, 1, lower=-1, upper=pm.Gamma("top", 5, 2))
    idata = drive(model, tune=1000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(rb.log_evidence(idata), 0, 0.01)


def test_an_ordered_prior_is_warned_of_with_the_constant_that_it_lacks():
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        pm.Normal("cuts", shape=3, transform=ordered, initval=[-1.0, 0, 1])
    with pytest.warns(rb.ReliabilityWarning, match=r"because of cuts.*log\(n!\)"):
        assert_close(rb.log_evidence(run(model)), -math.log(6), 0.01)


def test_every_kind_of_unnormalised_part_is_found():
    interval = pm.distributions.transforms.Interval(0, 1)
    with pm.Model() as model:
        pm.Normal("sound", pm.Flat("flat"), pm.HalfNormal("bare", default_transform=None))
        pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=2)
        pm.Normal("cut", transform=pm.distributions.transforms.log, initval=1.0)
        pm.Uniform("narrowed", 0, 5, default_transform=interval, initval=0.5)
        pm.CustomDist("custom", logp=lambda x: -(x**2))
        pm.LKJCorr("corr", n=3, eta=2)
        pm.Potential("constraint", pt.switch(model["flat"] > 0, 0, -np.inf))
        pm.Potential("likelihood", rb.black_box(float)(model["flat"]))
    expected = {"flat": "improper", "walk": "improper", "cut": "transform", "narrowed": "transform"}
    expected |= {"custom": "custom", "constraint": "potential"} | (
        {"corr": "lkj"} if PYMC_5 else {}
    )
    assert {name: reason for reason, name in doubtful_parts(model)} == expected


@pytest.mark.filterwarnings("ignore:RBMetropolis runs beside")
def test_refusals_give_their_reason(idata, monkeypatch):
    with pm.Model() as counts:
        pm.Poisson("n", 4)
    with regression_model() as model:
        steps = [pm.Slice([model["rate"]]), rb.RBMetropolis([model["mu"]])]
    for result, reason in (
        (drive(counts, **WALK), "discrete variables"),
        (run(model, 50, tune=10, chains=1, step=steps), "other steps"),
        (run(regression_model(), 200, adapt=False, scaling=0.01), "not mixed"),
    ):
        with pytest.raises(ValueError, match=reason):
            rb.log_evidence(result)
    # R-hat of so few draws is a matter of luck, and would often refuse first.
    monkeypatch.setattr("pymc_rb.estimation.evidence.SEPARATE_R_HAT", np.inf)
    monkeypatch.setattr("pymc_rb.estimation.evidence.LEAST_ESS", 0)
    with pytest.raises(ValueError, match="too few"):
        rb.log_evidence(idata.isel(draw=slice(8)))
