"""pymc_rb.sample."""

import multiprocessing
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import (
    WALK,
    SolverError,
    assert_means,
    assert_same_draws,
    assert_same_run,
    black_box_model,
    drive,
    group,
    normal_model,
    regression_model,
    run,
)
from scipy import stats

import pymc_rb as rb
from pymc_rb.driver import finishing
from pymc_rb.driver.tasks.storage import Storage


@pytest.fixture(scope="module")
def model():
    return regression_model()


@pytest.fixture(scope="module")
def reference(model):
    return drive(model, 3000)


def test_returns_what_pm_sample_does(model):
    options = {"discard_tuned_samples": False, "initvals": {"rate": 9.0}}
    ours, theirs = drive(model, 400, **options), rb.attach(run(model, 400, **options))
    assert type(ours) is type(theirs)
    assert set(ours) == set(theirs)
    for name in theirs:
        if name.startswith("warmup_sample"):  # `scaling` is read once per call
            continue
        xr.testing.assert_allclose(group(ours, name), group(theirs, name))
        assert set(ours[name].attrs) - {"pymc_rb_version", "random_seed"} == set(theirs[name].attrs)
    assert list(ours["posterior"].data_vars) == list(theirs["posterior"].data_vars)


def test_cores_do_not_change_the_draws(model, reference):
    assert_same_run(drive(model, 3000, cores=2), reference)
    shared = (drive(model, None, ess=400, cores=cores) for cores in (1, 3))
    assert_same_run(*shared)


@pytest.mark.slow
def test_thread_and_process_pools():
    spawn, reference = multiprocessing.get_context("spawn"), drive(black_box_model(), 300)
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(2, spawn)):
        with pool:
            assert_same_run(drive(black_box_model(), 300, executor=pool), reference)
            assert pool.submit(abs, -1).result() == 1  # still open


def test_a_timeout_without_a_black_box_is_said_to_have_no_effect(model):
    with pytest.warns(UserWarning, match="call_timeout has no effect"):
        drive(model, 10, tune=0, call_timeout=1)


@pytest.mark.slow
def test_dask_cluster(model, reference):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert_same_run(drive(model, 3000, executor=client.get_executor()), reference)
        box = drive(black_box_model(), 300, executor=client.get_executor())
    assert_same_run(box, drive(black_box_model(), 300))


@pytest.mark.parametrize("cores", [1, 2])
def test_a_failed_chain_is_named_and_the_others_kept(cores):
    starts = [{"x": np.full(2, x)} for x in (0.0, 2000.0, 0.0)]
    with pytest.raises(rb.ChainError, match=r"chain 1 failed.*solver diverged") as caught:
        drive(black_box_model(fails_beyond=1000), chains=3, cores=cores, initvals=starts)
    assert isinstance(caught.value.__cause__, SolverError)
    assert caught.value.errors[1].code == 7
    assert list(caught.value.idata["posterior"]["chain"]) == [0, 2]
    assert_means(caught.value.idata, "x", 0, 0.08)


def test_an_interrupt_during_warm_up_is_raised():
    with pytest.raises(KeyboardInterrupt, match="warm-up"):
        drive(black_box_model(interrupts_at=50))


def stop_chains_at(monkeypatch, lengths):
    """Leave the chains as an interrupt would, had they got this far past warm-up."""
    complete_part = Storage.complete_part

    def cut_short(self, failed):
        self.done = self.job.tune + np.array(lengths)
        return complete_part(self, failed)

    monkeypatch.setattr(Storage, "complete_part", cut_short)


def test_slow_chains_of_an_unfinished_run_are_kept(model, reference, monkeypatch):
    stop_chains_at(monkeypatch, [3000, 700, 3000, 3000])
    expected = group(reference, "posterior").isel(draw=slice(700))
    assert_same_draws(group(drive(model, 3000), "posterior"), expected)


def test_chains_that_barely_began_are_left_out_by_name(model, reference, monkeypatch):
    stop_chains_at(monkeypatch, [3000, 5, 2000, -100])
    with pytest.warns(UserWarning, match=r"Chains \[1, 3\] are left out.*\[5, 0\] draws"):
        idata = drive(model, 3000)
    expected = group(reference, "posterior").isel(chain=[0, 2], draw=slice(2000))
    assert_same_draws(group(idata, "posterior"), expected)


INTERRUPTED = """
import os, signal, sys, threading, time
import helpers, pymc_rb as rb
from pymc_rb.driver.tasks.storage import Storage

add = Storage.add
def add_then_interrupt(self, *arguments):
    add(self, *arguments)
    lengths = self.done - self.job.tune
    if lengths.min() > max(1000, lengths.max() / 4):
        Storage.add = lambda *_: None  # so the result does not depend on when the signal lands
        print("stored", lengths.min(), "each")
        threading.Timer(0.02, os.killpg, (0, signal.SIGINT)).start()
Storage.add = add_then_interrupt
signal.signal(signal.SIGINT, signal.default_int_handler)
model = helpers.black_box_model(seconds=1e-4) if sys.argv[1] == "box" else helpers.normal_model(2)
idata = helpers.drive(model, 10_000_000, chains=2, cores=int(sys.argv[2]), progressbar=True)
Storage.add = add
sizes = idata["posterior"].sizes
assert sizes["chain"] == 2 and 1000 < sizes["draw"] < 10_000_000, sizes
helpers.assert_same_run(idata, helpers.drive(model, sizes["draw"], chains=2))
helpers.assert_means(idata.isel(draw=slice(1000)), "x", 0, 0.1)  # a length not set by timing
print("kept", sizes["draw"], "each with", idata["rb_estimates"]["x"].size, "estimates")
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs process groups")
@pytest.mark.parametrize(("kind", "cores"), [("box", "2"), ("compiled", "2")])
def test_ctrl_c_returns_the_draws_so_far(kind, cores):
    result = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, kind, cores],
        cwd=Path(__file__).parents[1], capture_output=True, text=True, start_new_session=True,
        timeout=240, env=os.environ | {"TTY_COMPATIBLE": "1", "TERM": "xterm"},
    )  # fmt: skip
    assert result.returncode == 0, result.stderr
    stored = re.search(r"stored (\d+) each", result.stdout)[1]
    assert f"kept {stored} each with 60 estimates" in result.stdout
    assert "Sampling" in result.stdout  # the progress bar


def test_options(model, caplog):
    options = {"include_transformed": True, "log_likelihood": True}
    idata = drive(model, 120, idata_kwargs=options, compute_convergence_checks=True, **WALK)
    assert "effective sample size" in caplog.text
    np.testing.assert_allclose(np.exp(idata["posterior"]["rate_log__"]), idata["posterior"]["rate"])
    assert idata["log_likelihood"]["y"].shape == (4, 120, 2)
    only = drive(model, 120, var_names=["total"], compute_convergence_checks=True)
    assert list(only["posterior"].data_vars) == ["total"]
    assert drive(model, 1, tune=0, chains=1)["posterior"].sizes["draw"] == 1


def test_pymcs_checks_see_a_long_run_thinned(monkeypatch):
    seen = []

    def checks(idata, model):
        seen.append(idata["posterior"].sizes["draw"])
        return []

    monkeypatch.setattr(finishing, "run_convergence_checks", checks)
    for draws in (3000, 20_000):
        drive(normal_model(), draws, compute_convergence_checks=True, **WALK)
    assert seen == [3000, 5000]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"tune": False}, ValueError, "tune must be a whole number"),
        ({"cores": 0}, ValueError, "cores"),
        ({"executor": "dask"}, TypeError, "get_executor"),
        ({"call_timeout": 0}, ValueError, "positive number of seconds"),
        ({"call_timeout": 1, "executor": ThreadPoolExecutor(1)}, ValueError, "cannot be ended"),
        ({"callback": print}, TypeError, "Use pm.sample"),
        ({"var_names": ["nope"]}, ValueError, "var_names must be some of"),
        ({"idata_kwargs": {"log_prior": "y"}}, ValueError, "log_prior must be True or some of"),
        ({"step": "nuts"}, ValueError, "every variable"),
        ({"step": "nuts", "k": 3}, ValueError, "no effect"),
    ],
)
def test_bad_arguments(model, arguments, error, message):
    with pytest.raises(error, match=message):
        drive(model, **arguments)


def test_draws_survive_a_failure_after_sampling(model, monkeypatch):
    monkeypatch.setattr(finishing, "add_estimates", lambda idata: 1 / 0)
    with pytest.warns(UserWarning, match="The draws are returned"):
        assert drive(model, 100)["posterior"]["total"].shape == (4, 100)


def test_there_are_four_chains_whatever_the_cores(model):
    assert drive(model, 10, chains=None, cores=3)["posterior"].sizes["chain"] == 4


def test_pointwise_densities_are_stored_with_their_labels_whatever_else_is():
    y = np.array([[0.5, 1.5, 0.0], [-1.0, 0.0, 2.0]])
    with pm.Model(coords={"row": ["a", "b"], "column": [7, 8, 9]}) as model:
        sd = pm.HalfNormal("sd")
        pm.MvNormal("y", np.zeros(3), sd**2 * np.eye(3), observed=y, dims=("row", "column"))
        pm.Deterministic("copy", sd), pm.Normal("unstored")
    options = {"log_likelihood": "y", "log_prior": True, "coords": {"row": ["p", "q"]}}
    idata = drive(model, 20, tune=0, var_names=["copy"], idata_kwargs=options)
    sd, stored = idata["posterior"]["copy"].values, idata["log_likelihood"]["y"]
    np.testing.assert_allclose(stored, stats.norm.logpdf(y, 0, sd[..., None, None]).sum(axis=-1))
    np.testing.assert_allclose(idata["log_prior"]["sd"], stats.halfnorm.logpdf(sd))
    assert stored["row"].values.tolist() == ["p", "q"]


def test_a_potential_is_a_log_likelihood_only_by_name():
    y = np.array([0.5, 1.5, -1.0])
    with pm.Model() as model:
        pm.Potential("fit", rb.black_box(lambda mu: -((y - mu) ** 2), 3)(pm.Normal("mu")))
    with pytest.warns(UserWarning, match=r"leaves out the Potentials \['fit'\]"):
        assert "log_likelihood" not in drive(
            model, 9, tune=0, idata_kwargs={"log_likelihood": True}
        )
    idata = drive(model, 50, tune=0, idata_kwargs={"log_likelihood": "fit"})
    mu = idata["posterior"]["mu"].values[..., None]
    np.testing.assert_allclose(idata["log_likelihood"]["fit"], -((y - mu) ** 2))


def test_a_random_deterministic_is_refused():
    with pm.Model() as model:
        pm.Deterministic("noisy", pm.Normal("x") + pm.Normal.dist())
    with pytest.raises(ValueError, match="var_names"):
        drive(model)
