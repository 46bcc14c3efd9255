"""An Op with only `perform`."""

import pytest
from helpers import PYMC_5, BlackBox, SolverError, assert_means, black_box_model, drive, run

import pymc_rb as rb


@pytest.mark.parametrize("sample", [run, drive])
@pytest.mark.parametrize("settings", [{"k": 0, "control_variate": False}, {}], ids=str)
def test_every_evaluation_is_recorded_and_none_wasted(sample, settings):
    idata = sample(black_box_model(), 700, chains=2, discard_tuned_samples=False, **settings)
    warm_up, kept = (idata[g]["rb_evaluations"] for g in ("warmup_sample_stats", "sample_stats"))
    assert BlackBox.calls == warm_up.sum() + kept.sum()
    assert (kept == 1).all() if settings else 1.3 < kept.mean() < 1.9


@pytest.mark.parametrize("mp_ctx", ["fork", "spawn"])
def test_in_worker_processes(mp_ctx):
    assert_means(run(black_box_model(), chains=2, cores=2, mp_ctx=mp_ctx), "x", 0, 0.08)


def test_its_exception_arrives_intact():
    with pytest.raises(SolverError) as caught:
        run(black_box_model(fails_beyond=2))
    assert (caught.value.args, caught.value.code) == (("the solver diverged",), 7)


def test_its_exception_arrives_from_a_worker():
    with pytest.raises(Exception, match="the solver diverged") as caught:
        run(black_box_model(fails_beyond=2), cores=2)
    assert SolverError in (type(caught.value), type(caught.value.__cause__))


def test_a_slow_likelihood_never_runs_ahead():
    calls = []
    model = black_box_model(seconds=0.006)
    settings = {"k": 0, "control_variate": False, "tune": 0, "chains": 1}
    run(model, 30, callback=lambda **_: calls.append(BlackBox.calls), **settings)
    assert calls == list(range(2, 32))  # the first draw also evaluates the start


def test_an_interrupted_run_has_a_valid_record():
    idata = run(black_box_model(interrupts_at=9000), 10_000, chains=1)
    draws = idata["posterior"].sizes["draw"]
    assert (4500 if PYMC_5 else 3000) < draws < 5200
    assert_means(idata, "x", 0, 0.08)
    assert rb.sojourns(idata)["n"].sum() > draws - 50
