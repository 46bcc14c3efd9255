"""What each guard is worth: the same runs with and without it, on a target that needs it.

Prints the tables of docs/development.md.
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
import rugged
import targets
from accuracy import CASES, Case, scores
from scipy import special, stats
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


def rastrigin():
    """A peak at every whole number, and a few that hold nearly all of the mass."""
    grid, rng = np.linspace(-5, 5, 100_001), np.random.default_rng(0)

    def log_likelihood(x):
        return 10 * np.cos(2 * np.pi * x) - 2 * x**2

    draws = rng.choice(grid, (rugged.DRAWS, 4), p=special.softmax(log_likelihood(grid)))
    return rugged.in_cube(5, lambda x: log_likelihood(x).sum(), draws)


NARROW, MISSED = "nine narrow modes (5)", "normal (1), tails missed"
TARGETS = CASES | {
    "normal (1)": Case(partial(targets.normal, 1), 1000, chains=1),
    MISSED: Case(partial(targets.normal, 1), chains=2),
    "normal (8), 400 draws": Case(partial(targets.normal, 8), 400),
    "Rastrigin (4)": Case(rastrigin, 1000),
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


SHORT = "log-gamma (2), one chain of 500"
SCATTERED, RIDGE, RIDGES = "four scattered modes (8)", "thin curved ridge (2)", "rotated ridges (8)"
OF_ESTIMATES = [
    Trial("independent.controls.UNSEEN_FACTOR", 0.0, "normal (1)", "thin proposal", variances),
    Trial("independent.importance.TRUNCATION", 1e100, MISSED, judged=variances),
    Trial("independent.importance.WHOLLY_DOUBTED", np.inf, "mixture (5)"),
    Trial("independent.importance.Importance.unsupported", nowhere, RIDGES),
    Trial("independent.control_fit.without_diffuse_maps", lambda fits, *_: fits, NARROW),
    Trial("independent.controls.is_inconsistent", lambda fit: False, SHORT),
    Trial("independent.walls.LEAST_BEYOND", np.inf, "hard wall (2)"),
    Trial("calibration.weights.STRENGTHS_TRIED", 1, RIDGE),
    Trial("calibration.weights.jackknife_error", lambda estimates: 0.0, "Cauchy (2)", "walk"),
    Trial("walk.regression.EXCURSION_FACTOR", 0.0, "Student t4 (2)", "walk", variances),
    Trial("walk.regression.BIAS_DRAWS", 0.0, "Cauchy (2)", "walk"),
    Trial(
        "calibration.weights.MAX_WEIGHT_VARIANCE", np.inf, "normal (8), 400 draws", "walk", ripples
    ),
]
OF_WARMUP = [
    ("warmup.search.candidates.LEAST_GAUSSIAN", np.inf, SCATTERED),
    ("warmup.search.restarts.MOST_MULTIPLE", 1.0, SCATTERED),
    ("warmup.search.restarts.MOST_POOR", np.inf, "Rastrigin (4)"),
    ("warmup.search.restarts.peaks_along_axes", stage_with([]), "aliases (3)"),
    ("warmup.search.restarts.rises_to", stage_with(False), RIDGES),
    ("warmup.search.restarts.on_one_ridge", stage_with(False), RIDGE),
    ("warmup.search.restarts.check_shape", stage_with(None), RIDGE),
    ("approximation.map_start.MOST_PRODUCTS", 0, RIDGE),
    ("approximation.map_fit.MOST_TURNS", 0, RIDGES),
    ("warmup.learning.adaptive_importance.MERGE_ROUNDS", (), RIDGE),
    (
        "warmup.learning.adaptive_importance.add_if_better",
        lambda q, *_: q,
        "eight schools, centred (10)",
    ),
]


def sampled(name, runs, chains, step="default"):
    case = TARGETS[name]
    model, truth = case.target()
    step = rb.RBMetropolis(model=model, **STEPS[step])
    call = {"step": step, "model": model, "chains": min(case.chains, chains), "cores": 1}
    draws = min(case.draws, 1500)
    return [rb.sample(draws, random_seed=seed, quiet=True, **call) for seed in range(runs)], truth


def estimate_rows(runs):
    remembered = cache(sampled)
    for guard, off, name, step, judged in OF_ESTIMATES:
        count = runs if step == "default" else 4 * runs  # the others' warm-up costs little
        spoiled, covered, errors = missing_the_tails if name == MISSED else nullcontext, [], []
        with spoiled():
            results, truth = remembered(name, count, 2, step)
        for context in nullcontext(), mock.patch(f"pymc_rb.estimation.{guard}", off):
            with spoiled(), context, mock.patch.object(control_fit, "_recent", {}):
                found = [judged(idata, truth) for idata in results]
            error, mcse = np.ma.masked_invalid(np.concatenate(found, axis=1))
            covered.append(100 * np.mean(np.abs(error) <= 1.96 * mcse))
            errors.append(np.sqrt(np.mean(error**2)))
        target = name + f", {step}" * (step != "default")
        target += f", {judged.__name__}" * (judged is not means_and_tails)
        label = f"`{guard.rpartition('.')[2]}`", target
        yield [*label, *(f"{share:.0f}" for share in covered), f"{errors[1] / errors[0]:.2f}"]


def warmup_figures(name, runs):
    """Return warm-up's mean calls, the least acceptance rate, and the error in sds."""
    results, truth = sampled(name, runs, 1)
    records = [idata["sample_stats"] for idata in results]
    errors = np.ma.masked_invalid([means_and_tails(idata, truth)[0] for idata in results])
    return rounded(
        np.mean([record["rb_warmup_evaluations"].max() for record in records]),
        min(float(record["rb_accepted"].mean()) for record in records),
        np.sqrt(np.mean(errors**2)),
    )


def warmup_rows(runs):
    usual = cache(warmup_figures)
    for guard, value, name in OF_WARMUP:
        on = usual(name, runs)
        with mock.patch(f"pymc_rb.{guard}", value):
            off = warmup_figures(name, runs)
        yield [f"`{guard.rpartition('.')[2]}`", name, *map(" / ".join, zip(on, off, strict=True))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12)
    runs = parser.parse_args().runs
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print_table(
        ["guard", "target", "% covered", "without it", "error without it, over with"],
        list(estimate_rows(runs)),
    )
    print_table(
        ["step", "target", "warm-up calls", "least acceptance", "error, in sds"],
        list(warmup_rows(runs // 2)),
    )


if __name__ == "__main__":
    main()
