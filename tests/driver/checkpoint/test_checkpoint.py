"""checkpoint=."""

import shutil
import sqlite3
import subprocess
import sys
import time
from pathlib import Path, PureWindowsPath

import numpy as np
import pymc as pm
import pytest
from helpers import assert_same_run, drive, function_model, group, regression_model, with_group
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import pymc_rb as rb
from pymc_rb.driver.checkpoint import codec, opening, store

SHAPE = {"chains": 2, "tune": 300}


class Solver:
    """Counts its calls, and from `fails_at` on raises, as if the job had been stopped."""

    def __init__(self, seconds=0.0, fails_at=np.inf, scale=1.0):
        self.seconds, self.fails_at, self.scale, self.calls = seconds, fails_at, scale, 0

    def __call__(self, x):
        self.calls += 1
        if self.calls >= self.fails_at:
            raise KeyboardInterrupt
        time.sleep(self.seconds) if self.seconds else None
        return -self.scale * np.cosh(x).sum()


@pytest.fixture(scope="module")
def model():
    return regression_model()


@pytest.fixture(scope="module")
def whole():
    solver = Solver()
    return drive(function_model(solver, 1), 400, chains=1), solver.calls


@pytest.mark.slow
def test_a_longer_run_continues_and_a_shorter_one_is_read_back(model, tmp_path):
    settings = SHAPE | {"checkpoint": tmp_path / "run", "discard_tuned_samples": False}
    first = drive(model, 300, **settings)
    assert_same_run(drive(model, 2000, cores=2, **settings), drive(model, 2000, **SHAPE))
    assert_same_run(drive(model, 300, **settings), first)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.95], ids=["search", "learning", "sampling"])
def test_no_slow_call_is_paid_twice(whole, tmp_path, share):
    idata, cost = whole
    first, second = Solver(1.1e-3, int(share * cost)), Solver()
    try:
        drive(function_model(first, 1), 400, chains=1, checkpoint=tmp_path / "run")
    except KeyboardInterrupt:
        assert share < 0.8
    assert_same_run(
        drive(function_model(second, 1), 400, chains=1, checkpoint=tmp_path / "run"), idata
    )
    assert first.calls + second.calls <= cost + 11  # the one that failed, and ten to compare


def test_every_state_of_warm_up_can_be_saved(model, tmp_path, monkeypatch):
    """Each segment is one piece of work, and continues from the saved form of the last."""
    expected = drive(model, 100, **SHAPE)
    save = store.Checkpoint.save

    def save_and_reload(self, chain, segment, spent, now):
        vars(segment.progress).update(vars(codec.decode(codec.encode(segment.progress))))
        save(self, chain, segment, spent, now)

    monkeypatch.setattr(store.Checkpoint, "save", save_and_reload)
    monkeypatch.setattr("pymc_rb.driver.run.scheduler.LOCAL_SECONDS", 0.0)
    assert_same_run(drive(model, 100, checkpoint=tmp_path / "run", **SHAPE), expected)


KILLED = """
import os, sys, helpers
from pymc_rb.driver.checkpoint import store
store.SAVE_SECONDS, encode, seen = 0.0, store.encode, []
def encode_then_die(value):  # draws are encoded in mid-transaction
    seen.append(isinstance(value, dict))
    if sum(seen) == 2:
        os._exit(9)
    return encode(value)
store.encode = encode_then_die
helpers.drive(helpers.regression_model(), 3000, chains=2, tune=300, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_kill_in_mid_write_leaves_a_file_that_continues(model, tmp_path):
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, tmp_path / "run"], cwd=Path(__file__).parents[2]
    )
    assert killed.returncode == 9
    resumed = drive(model, 3000, checkpoint=tmp_path / "run", **SHAPE)
    assert_same_run(resumed, drive(model, 3000, **SHAPE))


def test_a_file_of_format_1_opens_whole_and_continues(model, tmp_path):
    """Never regenerate it. One chain had ended, and the other was in warm-up."""
    path = shutil.copy(Path(__file__).parents[2] / "data" / "checkpoint_v1.sqlite", tmp_path)
    with sqlite3.connect(path) as file:
        (saved,) = file.execute("SELECT npz FROM draws WHERE chain = 0").fetchone()
    file.close()
    with pytest.warns(UserWarning, match=r"Chains \[1\] were saved in warm-up"):
        idata = drive(model, 1000, checkpoint=path, **SHAPE)
    assert (idata["sample_stats"]["rb_move"][0, 50:] == 2).mean() > 0.7  # with its own proposal
    np.testing.assert_array_equal(
        idata["posterior"]["mu"][0, :50], codec.decode(saved)["posterior/mu"]
    )
    result = rb.expectation(idata, "rate")
    assert abs(result["estimate"] - 4) < 4 * result["mcse"] < 0.1


def test_a_file_of_format_2_opens_whole_and_continues(model, tmp_path):
    """Never regenerate it. Its chains shared a warm-up, and stopped at an ess of 400."""
    path = shutil.copy(Path(__file__).parents[2] / "data" / "checkpoint_v2.sqlite", tmp_path)
    saved = group(rb.read_checkpoint(path), "posterior")["mu"]
    idata = drive(model, None, ess=20_000, tune=None, chains=2, explore=False, checkpoint=path)
    np.testing.assert_array_equal(idata["posterior"]["mu"][:, : saved.sizes["draw"]], saved)
    result = rb.expectation(idata, "rate")
    assert abs(result["estimate"] - 4) < 4 * result["mcse"] < 0.04


def test_another_run_is_refused_by_name_and_the_file_left_alone(tmp_path):
    def model_of(scale=1.0, shift=0.0, power=2, size=1):
        with function_model(Solver(scale=scale), size) as model:
            pm.Deterministic("d", model["x"] ** power + pm.Data("shift", shift))
        return model

    path, same = tmp_path / "run", model_of()
    settings = {"draws": 20, "tune": 5, "chains": 1, "checkpoint": path}
    drive(same, **settings)
    saved = path.read_bytes()
    for model, change, named in (
        (model_of(scale=1.001), {}, "the likelihood"),
        (model_of(shift=1.0), {}, "the data 'shift'"),
        (model_of(power=3), {}, "'d' in another way"),
        (model_of(size=2), {}, "the model's variables"),
        (same, {"tune": 6}, r"tune \(5 then, 6 now\)"),
        (same, {"random_seed": 2}, "random_seed"),
        (same, {"scaling": 2}, "the proposal"),
    ):
        with pytest.raises(ValueError, match=named):
            drive(model, **settings | change)
        assert path.read_bytes() == saved


@pytest.mark.parametrize(
    "change",
    [lambda x: -1.0 * (x[1] > 1.2), lambda x: -1.0 * (x[0] < -1.2), lambda x: None],
    ids=["one tail", "another", "a wall removed"],
)
def test_a_likelihood_that_changed_in_part_of_the_posterior_is_refused(tmp_path, change):
    changed = []

    def solver(x):
        shift = change(x) if changed else 0.0
        return -x @ x / 2 + (shift or 0.0) if x[2] < 1 or shift is None else -np.inf

    settings = {"model": function_model(solver, 3), "chains": 1, "checkpoint": tmp_path / "run"}
    drive(draws=1000, **settings)
    changed.append(True)
    with pytest.raises(ValueError, match="the likelihood"):
        drive(draws=1100, **settings)


def test_the_saved_number_of_chains_is_taken_when_cores_change(model, tmp_path):
    settings = {"chains": None, "checkpoint": tmp_path / "run"}
    first = drive(model, 50, cores=3, **settings)
    assert_same_run(drive(model, 50, cores=1, **settings), first)


@pytest.mark.slow
def test_it_can_be_read_while_the_run_writes_and_a_second_run_is_kept_out(model, tmp_path):
    path, seen, save = tmp_path / "run", [], store.Checkpoint.save
    script = (
        "import sys, pymc_rb as r; print(len(r.read_checkpoint(sys.argv[1])['posterior'].draw))"
    )

    def save_then_look(self, chain, segment, spent, now):
        save(self, chain, segment, spent, now)
        if now:
            seen.append(int(subprocess.check_output([sys.executable, "-c", script, path])))
            with pytest.raises(OSError, match="Another run is using it"):
                drive(model, checkpoint=path)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(store.Checkpoint, "save", save_then_look)
        idata = drive(model, 200, chains=1, checkpoint=path)
    before, read = path.read_bytes(), rb.read_checkpoint(path)
    assert seen == [200]
    assert_same_run(
        read,
        with_group(
            idata, "sample_stats", group(idata, "sample_stats").drop_vars("rb_default_weight")
        ),
    )
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_damage_and_a_missing_journal_are_named(model, tmp_path):
    path, copy = tmp_path / "run", tmp_path / "copy"
    whole = drive(model, 300, checkpoint=path, **SHAPE)
    file = sqlite3.connect(path, isolation_level=None)
    file.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE draws SET npz = zeroblob(length(npz))")
    shutil.copy(path, copy)  # as a kill in mid-write would leave it
    for use in (rb.read_checkpoint, lambda path: drive(model, checkpoint=path, **SHAPE)):
        with pytest.raises(ValueError, match=r"damaged.*copy-journal"):
            use(copy)
    shutil.copy(f"{path}-journal", f"{copy}-journal")
    file.close()
    before = copy.read_bytes()
    assert group(rb.read_checkpoint(copy), "posterior").equals(group(whole, "posterior"))
    assert copy.read_bytes() == before


def test_a_file_system_without_locks_is_named(model, tmp_path, monkeypatch):
    def refuse(path):
        error = sqlite3.OperationalError("database is locked")
        error.sqlite_errorname = "SQLITE_BUSY"
        raise error

    monkeypatch.setattr(opening, "_locked", refuse)
    with pytest.raises(OSError, match="does not support locks"):
        drive(model, checkpoint=tmp_path / "run")


def test_unusable_paths_are_refused_before_any_call(tmp_path, monkeypatch):
    solver, notes = Solver(), tmp_path / "notes.txt"
    step = rb.RBMetropolis(model=(model := function_model(solver)))
    notes.write_text("precious\n" * 100)
    with pytest.raises(ValueError, match="not a checkpoint"):
        drive(model, step=step, checkpoint=notes)
    with pytest.raises(OSError, match="folder exists"):
        drive(model, step=step, checkpoint=tmp_path / "absent" / "run")
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match="MB free"):
        drive(model, step=step, checkpoint=tmp_path / "run")
    assert (solver.calls, notes.read_text()) == (0, "precious\n" * 100)


@pytest.mark.parametrize("cores", [1, 2])
def test_a_disk_that_fills_up_stops_the_run_and_keeps_its_draws(
    model, tmp_path, monkeypatch, cores
):
    begin = store.Checkpoint.begin

    def begin_with_little_room(self, *arguments):
        begin(self, *arguments)
        self._file.execute("PRAGMA max_page_count = 1000")

    monkeypatch.setattr(store.Checkpoint, "begin", begin_with_little_room)
    monkeypatch.setattr(store, "SAVE_SECONDS", 0.0)
    with pytest.raises(rb.ChainError, match="disk is full") as caught:
        drive(model, 100_000, cores=cores, checkpoint=tmp_path / "run", **SHAPE)
    assert caught.value.idata["posterior"].sizes["draw"] > 1000


leaves = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()


@given(
    st.recursive(leaves, lambda v: st.lists(v) | st.dictionaries(st.text(), v), max_leaves=8),
    arrays.arrays(arrays.floating_dtypes() | arrays.integer_dtypes(), (2, 3)),
)
def test_the_codec_returns_what_it_was_given(tree, array):
    rng = np.random.default_rng(1)
    rng.spawn(2), rng.random()
    *rest, copy = codec.decode(codec.encode([tree, array, rng]))
    assert rest[0] == tree
    np.testing.assert_array_equal(rest[1], array, strict=True)
    assert (copy.random(), copy.spawn(1)[0].random()) == (rng.random(), rng.spawn(1)[0].random())


def test_sqlite_is_given_a_network_share_without_a_host(tmp_path):
    assert opening.uri_of(PureWindowsPath(r"\\host\share\a b")) == "file:////host/share/a%20b"
    assert opening.uri_of(PureWindowsPath(r"C:\runs\a")) == "file:///C:/runs/a"
    sqlite3.connect(opening.uri_of(tmp_path / "50% ?#"), uri=True).close()
    assert (tmp_path / "50% ?#").exists()
