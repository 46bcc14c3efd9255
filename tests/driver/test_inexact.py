"""`exact=False`, on a curve of two inputs whose posterior is known on a grid."""

import re
from contextlib import suppress

import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import (
    METHODS,
    assert_close,
    assert_covers,
    assert_means,
    assert_same_run,
    drive,
    errors_of,
    function_model,
    normal_model,
    said_by,
)
from scipy import special, stats

import pymc_rb as rb
from pymc_rb.warmup.emulation.table import Table

TIMES = np.linspace(0, 2, 6)
GRID = np.stack(np.meshgrid(*[np.linspace(-5, 5, 501)] * 2), axis=-1)


def solve(x):
    """The last value is a forecast, which nothing observes."""
    curve = 3 / (1 + np.exp(x[..., :1] / 2 - np.exp(x[..., 1:] / 3) * TIMES))
    return np.concatenate([curve, np.sin(x[..., :1] + x[..., 1:])], axis=-1)


SEEN = solve(np.array([0.4, -0.3]))[:-1]
LOGP = stats.norm.logpdf(SEEN, solve(GRID)[..., :-1], 0.2).sum(-1) + stats.norm.logpdf(GRID).sum(-1)
MASS, LOG_EVIDENCE = special.softmax(LOGP), special.logsumexp(LOGP) + 2 * np.log(0.02)
MEAN = np.tensordot(MASS, GRID)


class Fit:
    def __init__(self):
        self.calls, self.fails_at = 0, None
        with pm.Model() as self.model:
            result = rb.black_box(self, 7)(x := pm.Normal("x", shape=2))
            pm.Normal("y", result[:-1], 0.2, observed=SEEN)
            pm.Deterministic("forecast", result[-1])
            pm.Deterministic("total", x.sum())
            self.step = rb.RBMetropolis()

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fails_at:
            raise KeyboardInterrupt
        return solve(x)

    def sample(self, **arguments):
        self.calls = 0
        settings = {"exact": False, "max_calls": 300, "tune": None, "step": self.step}
        return drive(self.model, None, **settings | arguments)


@pytest.fixture(scope="module")
def fit():
    return Fit()


@pytest.fixture(scope="module")
def result(fit):
    idata = fit.sample()
    assert fit.calls <= 300
    return idata


def test_it_is_right_in_300_calls_and_raises_no_alarm(result):
    assert_means(result, "x", MEAN, 0.04, METHODS)
    assert_means(result, "forecast", np.vdot(MASS, solve(GRID)[..., -1]), 0.04, ["auto"])
    assert_close(rb.log_evidence(result), LOG_EVIDENCE, 0.06)
    summary, said = said_by(lambda: rb.summary(result))
    assert not said and (summary["ess_bulk"] > 400).all()


def test_the_table_the_file_and_the_plots_say_what_is_emulated(result, tmp_path):
    result.to_netcdf(path := str(tmp_path / "fit"))
    shown = repr(rb.summary(loaded := az.from_netcdf(path)))
    assert "Most draws are emulated" in shown and "draws, forecast came from the emulator" in shown
    assert "emulated" in loaded["rb_estimates"].attrs["reason"]
    solved, posterior = loaded["sample_stats"]["rb_solved"].values, loaded["posterior"]
    assert solved.mean() < 0.04
    real = solve(posterior["x"].values[solved])[:, -1]
    np.testing.assert_array_equal(posterior["forecast"].values[solved], real)
    for plot in (
        rb.plot_posterior,
        rb.plot_pair,
        rb.plot_forest,
        rb.plot_estimates,
        rb.plot_running,
    ):
        assert "Emulated values: forecast." in plot(result).flat[0].figure.get_supxlabel()


def test_what_follows_a_fit_works_as_ever(result):
    median = GRID[0, np.searchsorted(MASS.sum(axis=0).cumsum(), 0.5), 0]
    found = rb.quantile(result, result["posterior"]["x"][..., 0], 0.5)
    assert abs(found["estimate"] - median) < 4 * found["mcse"] + 0.02
    tilted = rb.reweight(result, lambda p: 0.5 * p["x"][..., 0])
    assert_means(tilted, "x", np.tensordot(special.softmax(LOGP + GRID[..., 0] / 2), GRID), 0.05)
    assert len(rb.modes(result)) == 1
    assert rb.resample(result, 100, random_seed=1)["posterior"].sizes["draw"] == 100
    with pytest.raises(ValueError, match="too few of them were solved"):
        rb.summary(result.isel(draw=slice(1, 30)))


def spoil(monkeypatch, offset):
    fitted = Table.fitted

    def shifted(*arguments):
        density = fitted(*arguments)
        density.emulators[0].offset[:] += offset
        return density

    monkeypatch.setattr(Table, "fitted", shifted)


@pytest.mark.slow
def test_error_bars_cover_though_the_emulator_is_off(fit, monkeypatch):
    spoil(monkeypatch, 0.012)
    runs = [fit.sample(random_seed=seed) for seed in range(10)]
    error, mcse = errors_of(runs, "x", MEAN)
    assert_covers(error, mcse)
    plain = errors_of(runs, "x", MEAN, "plain")
    assert_covers(*plain)
    assert np.mean(error**2) < np.mean(plain[0] ** 2) / 2


def test_a_poor_emulator_and_poor_deterministics_are_warned_of(fit, monkeypatch):
    spoil(monkeypatch, 0.06)
    said = said_by(lambda: rb.summary(fit.sample()))[1]
    assert "exact sampling would cost no more" in said
    assert "emulated values of 'forecast' are off" in said


def test_a_target_is_met_and_a_checkpoint_gives_the_same_draws(fit, tmp_path):
    goal = {"ess": 400, "max_calls": None}
    whole, calls = fit.sample(**goal), fit.calls
    assert calls < 450 and (rb.summary(whole)["ess_tail"] >= 400).all()
    fit.fails_at = calls - 30
    with suppress(KeyboardInterrupt):
        fit.sample(**goal, checkpoint=tmp_path / "run")
    fit.fails_at = None
    assert_same_run(fit.sample(**goal, checkpoint=tmp_path / "run"), whole)
    with pytest.raises(ValueError, match="differs from this call in exact"):
        fit.sample(**goal, exact=True, checkpoint=tmp_path / "run")


def test_what_cannot_be_emulated_is_refused_early():
    calls, rng = [], np.random.default_rng(0)
    settings = {"exact": False, "ess": 400, "tune": None}
    with pytest.raises(ValueError, match="because it returns a log likelihood"):
        drive(function_model(calls.append), None, **settings)
    with pytest.raises(ValueError, match="the model has none"):
        drive(normal_model(), None, **settings)
    with pm.Model() as model:
        box = rb.black_box(lambda x: calls.append(x) or x + rng.normal(size=3), 3)
        pm.Normal("y", box(pm.Normal("x")), observed=np.zeros(3))
    with pytest.raises(ValueError, match="needs ess= or max_calls="):
        drive(model, 100, exact=False)
    assert not calls
    with pytest.raises(rb.ChainError, match="its results are noisy"):
        drive(model, None, **settings)
    assert len(calls) < 100


def test_an_exact_run_with_too_few_calls_names_the_option(fit):
    assert "With exact=False" in said_by(lambda: fit.sample(exact=True))[1]


@pytest.mark.parametrize("max_calls, error", [(30, ValueError), (100, rb.ChainError)])
def test_a_budget_with_no_room_for_draws_names_one_that_does(fit, max_calls, error):
    with pytest.raises(error, match="With exact=False") as raised:
        fit.sample(exact=True, max_calls=max_calls)
    advised = re.search(r"Allow about ([\d,]+) for a first answer", str(raised.value))[1]
    idata = fit.sample(exact=True, max_calls=int(advised.replace(",", "")))
    assert_close(rb.expectation(idata, "x"), MEAN, most_mcse=0.1)


def test_it_is_not_named_if_the_emulator_is_poor(fit, monkeypatch):
    monkeypatch.setattr("pymc_rb.driver.tasks.goal.POOR_EMULATOR", 1.1)
    said = said_by(lambda: fit.sample(exact=True))[1]
    assert "ran out too soon" in said and "exact=False" not in said
