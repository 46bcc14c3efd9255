"""The file of solves."""

import os
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_means, assert_same_run, calls_of, drive, reports_of, run
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import pymc_rb as rb
from pymc_rb.stored.report import Caveat

DESIGN = np.array([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0]])
SEEN = np.array([1.0, 0.3, 0.2])


class Solver:
    """A linear one, so that the posterior is known."""

    def __init__(self, gain=1.0):
        self.gain, self.calls, self.fails_at = gain, 0, None

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fails_at:
            raise KeyboardInterrupt
        return self.gain * DESIGN @ x


def model_of(solver, path, noise=0.5):
    with pm.Model() as model:
        curve = rb.black_box(solver, 3, solves=path)(pm.Normal("x", shape=2))
        pm.Normal("y", curve, noise, observed=SEEN)
    return model


def mean_under(noise):
    return np.linalg.solve(DESIGN.T @ DESIGN + noise**2 * np.eye(2), DESIGN.T @ SEEN)


def sample(model, **arguments):
    return drive(model, None, **{"ess": 400, "tune": None} | arguments)


@pytest.fixture(scope="module")
def first_fit(tmp_path_factory):
    path, solver = tmp_path_factory.mktemp("solves") / "solves", Solver()
    idata = sample(model_of(solver, path))
    assert len(rb.Solves(path)) == solver.calls
    return idata, path


@pytest.fixture
def path(first_fit, tmp_path):
    return shutil.copy(first_fit[1], tmp_path / "solves")


def test_another_model_pays_for_little_but_its_draws(first_fit, path):
    with model_of(Solver(), path, noise=0.3) as model:
        pm.Gamma("new", 8, 2)
    idata = sample(model)
    (before,), (after,) = reports_of(first_fit[0]), reports_of(idata)
    assert after.caveats & Caveat.EARLIER_SOLVES and sum(after.calls) < sum(before.calls) / 2
    assert_means(idata, "x", mean_under(0.3), 0.02, ["auto"])


def test_pymcs_functions_are_answered_from_it(first_fit, path):
    idata, options = first_fit[0], {"extend_inferencedata": False, "progressbar": False}
    found = pm.compute_log_likelihood(idata, model=model_of(solver := Solver(), path), **options)
    residuals = (SEEN - idata["posterior"]["x"].values @ DESIGN.T) / 0.5
    np.testing.assert_allclose(found["y"], -(residuals**2) / 2 - np.log(0.5 * np.sqrt(2 * np.pi)))
    assert solver.calls < 25


@pytest.mark.parametrize(
    "use",
    [
        lambda model, _: sample(model),
        lambda model, _: run(model, 10, chains=1),
        lambda model, idata: pm.compute_log_likelihood(idata, model=model, progressbar=False),
    ],
    ids=["rb.sample", "pm.sample", "log_likelihood"],
)
def test_an_edited_function_is_refused_and_the_file_stays(first_fit, path, use):
    before = Path(path).read_bytes()
    with pytest.raises(RuntimeError, match="has changed since the solves"):
        use(model_of(Solver(1.01), path), first_fit[0])
    assert Path(path).read_bytes() == before


def test_an_edit_that_no_check_sees_still_gives_the_new_posterior(path, monkeypatch):
    monkeypatch.setattr("pymc_rb.boxes.kept.TOLERANCE", 10.0)
    truth = np.linalg.solve(1.44 * DESIGN.T @ DESIGN + 0.25 * np.eye(2), 1.2 * DESIGN.T @ SEEN)
    assert_means(sample(model_of(Solver(1.2), path)), "x", truth, 0.02, ["auto"])


def test_constants_are_part_of_a_call_and_a_random_function_is_never_answered(tmp_path):
    box = rb.black_box(lambda x, t, power: x * t**power, 2, solves=tmp_path / "a")
    for _ in range(12):
        for t, power in [(2.0, 1), (2.0, 2), (3.0, 2)]:
            found = box(np.ones(2), t, power=power).eval(mode="FAST_COMPILE")
            np.testing.assert_array_equal(found, [t**power] * 2)
    assert len(rb.Solves(tmp_path / "a")) == 3
    rng, x = np.random.default_rng(0), pt.dscalar()
    noisy = rb.black_box(lambda x: x + rng.normal(), solves=tmp_path / "b")(x)
    function = pm.compile([x], noisy, mode="FAST_COMPILE")
    assert len({float(function(1.0)) for _ in range(40)}) == 40


def test_a_checkpoint_resumes_to_the_same_draws_though_the_file_has_grown(path, tmp_path):
    whole = sample(model_of(Solver(), shutil.copy(path, tmp_path / "copy")))
    model = model_of(solver := Solver(), path)
    solver.fails_at = 30
    with suppress(KeyboardInterrupt):
        sample(model, checkpoint=tmp_path / "run")
    x = np.random.default_rng(0).normal(size=(50, 2))
    rb.Solves(path).add([x], x @ DESIGN.T)
    assert_same_run(sample(model, checkpoint=tmp_path / "run"), whole)


def test_a_table_made_elsewhere_stands_in_for_warm_up(tmp_path):
    x = np.random.default_rng(0).normal(size=(300, 2))
    rb.Solves(tmp_path / "solves").add([x], (x @ DESIGN.T).astype(np.float32))
    model = model_of(solver := Solver(), tmp_path / "solves")
    assert_means(sample(model, ess=None, max_calls=130, exact=False), "x", mean_under(0.5), 0.02)
    assert solver.calls <= 130


@given(
    arrays.arrays(
        float,
        st.tuples(st.integers(1, 4), st.integers(1, 3)),
        elements=st.floats(allow_nan=False, width=32),
    )
)
@settings(max_examples=15)
def test_what_is_added_is_exported(tmp_path_factory, x):
    solves = rb.Solves(tmp_path_factory.mktemp("table") / "solves")
    solves.add([x, x[:, 0].tolist()], (-x, np.full(len(x), np.nan)))
    table = solves.to_xarray()
    assert len(solves) == table.sizes["solve"] == len(x)
    for name, values in {
        "input_0": x,
        "input_1": x[:, 0],
        "output_0": -x,
        "output_1": np.nan,
    }.items():
        np.testing.assert_array_equal(table[name], values)


@pytest.mark.parametrize(
    ("inputs", "outputs", "words"),
    [
        (np.ones((5, 2)), np.ones((5, 3)), "must be a list"),
        ([np.ones((5, 2))], np.ones((3, 5)), "first axis of solves"),
        ([np.ones((5, 2))], np.ones((5, 4)), "Reshape them"),
        ([np.full((5, 2), np.nan)], np.ones((5, 3)), "inputs are NaN"),
        ([np.ones((2, 2))], [[1, 2, 3], [1, 2]], "differ in length"),
        ([np.ones((1, 2))], [["1,5", "2", "3"]], "not numbers"),
    ],
)
def test_a_wrong_table_is_refused_and_changes_nothing(path, inputs, outputs, words):
    before = len(rb.Solves(path))
    with pytest.raises((TypeError, ValueError), match=words):
        rb.Solves(path).add(inputs, outputs)
    assert len(rb.Solves(path)) == before


def test_other_files_are_refused_and_left_alone(path, tmp_path):
    (text := tmp_path / "runs.csv").write_text("k,y\n1,2\n" * 100)
    with pytest.raises(ValueError, match="is not a file of solves"):
        rb.black_box(np.exp, solves=text)
    assert text.read_text() == "k,y\n1,2\n" * 100
    with pytest.raises(OSError, match="folder exists"):
        rb.black_box(np.exp, solves=tmp_path / "nowhere" / "solves")
    with closing(sqlite3.connect(path)) as file:
        file.execute("PRAGMA user_version = 99")
    with pytest.raises(ValueError, match="Upgrade pymc_rb"):
        len(rb.Solves(path))


def test_several_writers_share_a_file(tmp_path):
    def write(number):
        for _ in range(10):
            rb.Solves(tmp_path / "solves").add([[number]], [2 * number])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    table = rb.Solves(tmp_path / "solves").to_xarray()
    assert np.bincount(table["input_0"].astype(int)).tolist() == [10] * 4


KILLED = """
import os, sys, test_solves as own
class Dying(own.Solver):
    def __call__(self, x):
        return os._exit(9) if self.calls == 40 else super().__call__(x)
own.sample(own.model_of(Dying(), sys.argv[1]))
"""


@pytest.mark.slow
def test_a_kill_loses_no_solve(tmp_path):
    folders = os.pathsep.join(map(str, Path(__file__).parents[:2]))
    command = [sys.executable, "-c", KILLED, str(tmp_path / "solves")]
    assert subprocess.run(command, env=os.environ | {"PYTHONPATH": folders}).returncode == 9
    assert len(rb.Solves(tmp_path / "solves")) == 40


@pytest.mark.slow
def test_the_solves_of_workers_are_kept(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        idata = sample(model_of(Solver(), tmp_path / "solves"), executor=pool)
    assert len(rb.Solves(tmp_path / "solves")) >= calls_of(idata)


def test_a_file_of_version_1_still_opens(tmp_path):
    """Never regenerate it: it stands for users' files."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / "solves_v1.sqlite", tmp_path / "solves")
    table = rb.Solves(path).to_xarray()
    np.testing.assert_allclose(table["output_0"], table["input_0"].values @ DESIGN.T)
    box = rb.black_box(Solver(), 3, solves=path)
    box(table["input_0"].values[0]).eval(mode="FAST_COMPILE")
    assert len(rb.Solves(path)) == table.sizes["solve"] == 5  # so the call was found there
