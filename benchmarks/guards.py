"""What each guard is worth: the same runs with and without it, on a target that needs it.

Prints the tables of docs/development.md. Name guards to run only those.
"""

import argparse
import logging
import warnings
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import targets
from accuracy import CASES, Case, scores
from scipy import stats
from tables import print_table, rounded

import pymc_rb as rb
from pymc_rb.approximation.triangular import Maps
from pymc_rb.estimation.independent import control_density, control_fit


def nowhere(importance, size):
    return np.zeros((0, size)), np.zeros(0)


@contextmanager
def missing_the_tails():
    """Make the learned proposal far too narrow, with no control density to make up for that."""

    def narrowed(maps, share):
        parts = [part.with_root(0.4 * part.root[0]) for part in maps.parts()]
        return Maps.mixed(parts, np.exp(maps.log_weight))

    with (
        mock.patch.object(Maps, "defended", narrowed),
        mock.patch.object(control_density, "MOST_COORDINATES", 0),
    ):
        yield


def stage_with(result):
    """Return a stage of warm-up that asks for nothing."""

    def stage(*_):
        yield from ()
        return result

    return stage


def means_and_tails(idata, truth):
    """Return errors and MCSEs."""
    return scores(idata, truth)[0][:2].reshape(2, -1)


def variances(idata, truth):
    result = rb.expectation(idata, (idata["posterior"]["x"] - truth["mean"]) ** 2)
    return np.array([result["estimate"] - truth["sd"] ** 2, result["mcse"]])


def ripples(idata, truth):
    """A function that no feature of calibration resembles. Its mean is 0 on a symmetric target."""
    result = rb.expectation(idata, np.sin(20 * idata["posterior"]["x"]))
    return np.array([result["estimate"], result["mcse"]])


NARROW, MISSED = "nine narrow modes (5)", "normal (1), tails missed"
TARGETS = CASES | {
    "normal (1)": Case(partial(targets.normal, 1), 1000, chains=1),
    MISSED: Case(partial(targets.normal, 1), chains=2),
    "normal (8), 400 draws": Case(partial(targets.normal, 8), 400),
    NARROW: replace(CASES[NARROW], draws=400),
}
STEPS = {
    "default": {},
    "walk": {"learn_proposal": False, "explore": False},
    "thin proposal": {"proposal": rb.IndependentProposal(stats.norm(0, 0.6))},
}


class Trial(NamedTuple):
    """What to patch, the value that switches it off, and the runs and estimates to compare."""

    guard: str
    off: object
    target: str
    step: str = "default"
    judged: object = means_and_tails
    runs: int = 100


SHORT_WALK = "normal (8), 400 draws"
RIDGE, RIDGES = "thin curved ridge (2)", "rotated ridges (8)"
OF_ESTIMATES = [
    Trial("independent.controls.UNSEEN_FACTOR", 0.0, "normal (1)", "thin proposal", variances, 300),
    Trial("independent.importance.TRUNCATION", 1e100, MISSED, judged=variances, runs=24),
    Trial("independent.importance.WHOLLY_DOUBTED", np.inf, "mixture (5)", runs=12),
    Trial("independent.importance.Importance.unsupported", nowhere, RIDGE, runs=60),
    Trial("independent.control_fit.without_diffuse_maps", lambda fits, *_: fits, NARROW, runs=12),
    Trial("independent.walls.LEAST_BEYOND", np.inf, "hard wall (2)", runs=24),
    Trial("calibration.weights.jackknife_error", lambda estimates: 0.0, "Cauchy (2)", "walk"),
    Trial("walk.regression.EXCURSION_FACTOR", 0.0, "Student t4 (2)", "walk", variances),
    Trial("walk.regression.BIAS_DRAWS", 0.0, "Cauchy (2)", "walk"),
    Trial("calibration.weights.MAX_WEIGHT_VARIANCE", np.inf, SHORT_WALK, "walk", ripples),
]
OF_WARMUP = [
    Trial("warmup.search.restarts.rises_to", stage_with(False), RIDGES, runs=8),
    Trial("warmup.search.restarts.on_one_ridge", stage_with(False), RIDGE, runs=24),
    Trial("warmup.search.restarts.check_shape", stage_with(None), RIDGE, runs=24),
    Trial("approximation.map_start.MOST_PRODUCTS", 0, RIDGE, runs=24),
    Trial("approximation.map_fit.MOST_TURNS", 0, RIDGES, runs=8),
    Trial("warmup.learning.adaptive_importance.MERGE_ROUNDS", (), RIDGE, runs=24),
]


def sampled(name, runs, step="default", **goal):
    case = TARGETS[name]
    model, truth = case.target()
    step = rb.RBMetropolis(model=model, **STEPS[step])
    call = {"step": step, "model": model, "cores": 1, "quiet": True}
    goal = goal or {"draws": min(case.draws, 1500), "chains": min(case.chains, 2)}
    return [rb.sample(random_seed=seed, **goal, **call) for seed in range(runs)], truth


def ratio_of(without, usual):
    """Return the geometric mean of paired ratios, with its standard error."""
    logs = np.log(np.divide(without, usual))
    return f"{np.exp(logs.mean()):.2f} ± {np.exp(logs.mean()) * stats.sem(logs):.2f}"


def estimate_rows(trials):
    remembered = cache(sampled)
    for guard, off, name, step, judged, runs in trials:
        spoiled, covered, errors = missing_the_tails if name == MISSED else nullcontext, [], []
        with spoiled():
            results, truth = remembered(name, runs, step)
        for context in nullcontext(), mock.patch(f"pymc_rb.estimation.{guard}", off):
            with spoiled(), context, mock.patch.object(control_fit, "_recent", {}):
                found = np.ma.masked_invalid([judged(idata, truth) for idata in results])
            error, mcse = found[:, 0], found[:, 1]
            covered.append(100 * np.mean(np.abs(error) <= 1.96 * mcse, axis=1))
            errors.append(np.sqrt(np.mean(error**2, axis=1)))
        target = name if step == "default" else f"{name}, {step}"
        if judged is not means_and_tails:
            target += f", {judged.__name__}"
        lost = covered[0] - covered[1]
        coverage = f"{covered[0].mean():.0f}", f"{lost.mean():.1f} ± {stats.sem(lost):.1f}"
        yield [f"`{name_of(guard)}`", target, str(runs), *coverage, ratio_of(errors[1], errors[0])]


def calls_and_errors(name, runs):
    """Return each run's calls for 400 effective draws, and its error in sds."""
    results, truth = sampled(name, runs, ess=400, max_calls=150_000)
    found = [scores(idata, truth) for idata in results]
    return np.array([[calls, np.sqrt(np.nanmean(own[0] ** 2))] for own, calls, _ in found]).T


def warmup_rows(trials):
    remembered = cache(calls_and_errors)
    for trial in trials:
        usual = remembered(trial.target, trial.runs)
        with mock.patch(f"pymc_rb.{trial.guard}", trial.off):
            without = calls_and_errors(trial.target, trial.runs)
        label = f"`{name_of(trial.guard)}`", trial.target, str(trial.runs)
        yield [*label, *rounded(np.median(usual[0])), *map(ratio_of, without, usual)]


def name_of(guard):
    return guard.rpartition(".")[2]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("guards", nargs="*")
    names = parser.parse_args().guards
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")

    def chosen(trials):
        return [trial for trial in trials if not names or name_of(trial.guard) in names]

    print_table(
        ["guard", "target", "runs", "% covered", "points lost without it", "error without it"],
        estimate_rows(chosen(OF_ESTIMATES)),
    )
    print_table(
        ["step", "target", "runs", "calls", "calls without it", "error without it"],
        warmup_rows(chosen(OF_WARMUP)),
    )


if __name__ == "__main__":
    main()
