"""warm_start=, on normal models whose posterior is known."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import assert_means, calls_of, drive, normal_modes, reports_of, run
from scipy import stats

import pymc_rb as rb
from pymc_rb.stored.report import Caveat


def model_of(prior_mean=0.0, seen=1.0, size=3):
    """The posterior is N((prior_mean + 25 seen) / 26, 1 / 26)."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", prior_mean, shape=size), 0.2, observed=np.full(size, seen))
    return model


def to_target(model, **arguments):
    return drive(model, None, ess=400, tune=None, **arguments)


def result_of(**draws):
    """A result as any other sampler might give it, with no record."""
    variables = {
        name: (("chain", "draw", *(f"{name}_{i}" for i in range(values.ndim - 1))), values[None])
        for name, values in draws.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


@pytest.fixture(scope="module")
def earlier():
    return to_target(model_of())


def test_another_prior_takes_a_fraction_of_the_warm_up_also_from_a_file(earlier, tmp_path):
    earlier.to_netcdf(path := str(tmp_path / "fit"))
    idata = to_target(model_of(3.0), warm_start=az.from_netcdf(path), explore=False)
    assert_means(idata, "x", 28 / 26, 0.015)
    assert sum(reports_of(idata)[0].calls) < sum(reports_of(earlier)[0].calls) / 2
    assert "warm_start's draws still fitted" in rb.summary(idata).attrs["warmup"]


def test_under_pm_sample(earlier):
    idata = run(model_of(3.0), 500, warm_start=earlier, explore=False)
    assert_means(idata, "x", 28 / 26, 0.015)
    assert calls_of(idata) < 5000


def test_a_posterior_that_has_moved_is_searched_for_again(earlier):
    idata = to_target(model_of(seen=-2.0), warm_start=earlier)
    assert_means(idata, "x", -50 / 26, 0.015)
    assert reports_of(idata)[0].caveats & Caveat.MOVED


def test_another_samplers_draws_under_new_bounds():
    draws = result_of(x=np.random.default_rng(0).normal(size=(2000, 2)))
    with pm.Model() as model:
        pm.TruncatedNormal("x", 0, 1, lower=-0.5, shape=2)
    assert_means(to_target(model, warm_start=draws), "x", stats.truncnorm(-0.5, 99).mean(), 0.05)


def test_earlier_modes_get_the_masses_that_they_have_now():
    centres, rng = np.array([[-5.0, -5], [5, 5]]), np.random.default_rng(0)
    draws = result_of(x=centres[np.arange(2000) % 2] + 0.05 * rng.normal(size=(2000, 2)))
    idata = to_target(normal_modes(centres, [0.8, 0.2], 0.05), warm_start=draws, explore=False)
    assert_means(idata, lambda p: p["x"][..., 0] > 0, 0.2, 0.02, ["auto"])


def test_a_mode_that_has_appeared_since_is_found():
    draws = result_of(x=-5 + np.random.default_rng(0).normal(size=(2000, 2)))
    idata = to_target(normal_modes([[-5, -5], [5, 5]], [0.5, 0.5], 1.0), warm_start=draws)
    assert_means(idata, lambda p: p["x"][..., 0] > 0, 0.5, 0.03, ["auto"])


def test_with_an_integer_and_an_angle_at_its_cut():
    rng = np.random.default_rng(0)
    draws = result_of(n=rng.poisson(20, 2000), angle=rng.vonmises(3.1, 20, 2000))
    with pm.Model() as model:
        pm.Poisson("n", 21)
        pm.Deterministic("across", pt.sin(pm.VonMises("angle", 3.1, 20) - 3.1))
    idata = to_target(model, warm_start=draws)
    assert reports_of(idata)[0].caveats & Caveat.WARM_START
    assert_means(idata, ["n", "across"], [21, 0], np.array([0.3, 0.02]))


def test_a_new_variable_starts_from_its_prior(earlier):
    with model_of() as model:
        pm.Gamma("new", 8, 2)
    idata = to_target(model, warm_start=earlier, explore=False)
    assert reports_of(idata)[0].caveats & Caveat.WARM_START
    assert_means(idata, "new", 4, 0.08)


def test_other_variables_shapes_or_objects_are_refused_by_name(earlier):
    with pm.Model() as other:
        pm.Normal("z")
    with pytest.raises(ValueError, match=r"shares no variable.*'z'"):
        rb.RBMetropolis(model=other, warm_start=earlier)
    with pytest.raises(ValueError, match=r"'x': \(3,\).*'x': \(2,\)"):
        rb.RBMetropolis(model=model_of(size=2), warm_start=earlier)
    with pytest.raises(TypeError, match="Load a saved one first"):
        rb.RBMetropolis(model=other, warm_start="fit.nc")
    with pytest.raises(ValueError, match="tune=True"):
        rb.RBMetropolis(model=model_of(), warm_start=earlier, tune=False)
