"""True error, coverage and cost across independent runs, beside the walk alone.

Prints the tables of docs/accuracy.md. Name cases to run only those. With --first-answers it judges
`ess=400` on the targets of searches.py instead.
"""

import argparse
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import black_boxes
import numpy as np
import rugged
import searches
import targets
import xarray as xr
from tables import print_table, rounded

import pymc_rb as rb

TAIL = 0.95
WRONG_MCSE, WRONG_SD = 4, 0.02  # a run is wrong if some estimate is off by more than both


@dataclass(frozen=True)
class Case:
    target: object
    draws: int = 5000
    tune: int = 1000
    chains: int = 4
    beside_walk: bool = True


CASES = {
    "Pima probit (8)": Case(partial(targets.pima, targets.PIMA_COLUMNS)),
    "log-gamma (2)": Case(targets.log_gamma),
    "Student t4 (2)": Case(partial(targets.student, 4)),
    "Cauchy (2)": Case(partial(targets.student, 1)),
    "funnel (10)": Case(targets.funnel),
    "thin curved ridge (2)": Case(targets.banana),
    "hard wall (2)": Case(targets.hard_boundary),
    "two far modes (2)": Case(partial(targets.two_modes, 12)),
    "counts (2)": Case(targets.counts),
    "funnel (10), tune=100": Case(targets.funnel, tune=100),
    "thin curved ridge (2), tune=30": Case(targets.banana, tune=30),
    "log-gamma (2), one chain of 500": Case(targets.log_gamma, 500, chains=1),
}
CASES |= {
    name: Case(lambda box=box: box().target(), 1000, beside_walk=False)
    for name, box in black_boxes.SUITE.items()
}
CASES |= {name: Case(make, 1000, beside_walk=False) for name, make in rugged.SUITE.items()}


def scores(idata, truth):
    """Return errors and MCSEs in sds, as [mean or tail, coordinate], and whether it warned."""
    x = idata["posterior"]["x"]
    cut = np.where(np.isnan(truth[TAIL]), truth["mean"], truth[TAIL])  # never a constant event
    h = xr.concat([x, x < cut], "statistic").transpose("chain", "draw", ...)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rb.ReliabilityWarning)
        result = rb.expectation(idata, h)
    exact = np.array([truth["mean"], np.where(np.isnan(truth[TAIL]), np.nan, TAIL)])
    sd = np.array([truth["sd"], np.full(len(truth["sd"]), np.sqrt(TAIL * (1 - TAIL)))])
    plain = h.mean(("chain", "draw")).values
    found = result["estimate"].values - exact, result["mcse"].values, plain - exact
    calls = result.attrs["warmup_evaluations"] + result.attrs["evaluations"]
    return np.array(found) / sd, calls, bool(caught)


def geometric_mean(values):
    """Over the coordinates for which a statistic exists."""
    return np.exp(np.ma.log(np.ma.masked_invalid(values)).mean(axis=-1)).filled(np.nan)


def coverage(error, mcse):
    """Return the percentage within 1.96 MCSE, for means and for tails."""
    covered = np.ma.masked_where(np.isnan(error), np.abs(error) <= 1.96 * mcse)
    return 100 * covered.mean(axis=(0, 2)).filled(np.nan)


def measure(name, seed, runs):
    """Return figures for the default and for the walk alone."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    case = CASES[name]
    model, truth = case.target()
    settings = {"tune": case.tune, "chains": case.chains, "cores": 1, "quiet": True, "model": model}
    figures = []
    for alone in (False, True)[: 1 + case.beside_walk]:
        step = rb.RBMetropolis(model=model, learn_proposal=not alone, explore=not alone)
        results = (
            rb.sample(case.draws, step=step, random_seed=[seed, run], **settings)
            for run in range(runs)
        )
        found, calls, warned = zip(*(scores(idata, truth) for idata in results), strict=True)
        error, mcse, plain = np.moveaxis(found, 1, 0)
        squared = np.ma.masked_invalid((error**2).mean(axis=0))
        wrong = (np.abs(error) > np.maximum(WRONG_MCSE * mcse, WRONG_SD)).any(axis=(1, 2))
        figures.append(
            {
                "calls": np.mean(calls),
                "rate": geometric_mean(1000 / squared / np.mean(calls)),
                "gain": geometric_mean((plain**2).mean(axis=0) / squared),
                "cover": coverage(error, mcse),
                "warned": 100 * np.mean(warned),
                "error": np.sqrt(squared.mean()),
                "wrong": 100 * np.array([wrong, wrong & ~np.array(warned)]).mean(axis=1),
            }
        )
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"some of {list(CASES)}")
    parser.add_argument("--seed", type=int, default=2011)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--first-answers", action="store_true")
    arguments = parser.parse_args()
    if arguments.first_answers:
        logging.getLogger("pymc").setLevel(logging.ERROR)
        warnings.simplefilter("ignore")
        header = ["target", "runs", "wrong", "in silence", "calls", "seconds", "nautilus's calls"]
        return print_table(header, searches.rows(arguments.seed, arguments.runs))
    with ProcessPoolExecutor(arguments.workers) as pool:
        found = pool.map(
            partial(measure, seed=arguments.seed, runs=arguments.runs), arguments.cases
        )
        results = dict(zip(arguments.cases, found, strict=True))
    usual = {name: figures for name, figures in results.items() if len(figures) == 2}
    print_table(
        ["target", "calls", "means", "tails", "means, walk alone", "tails, walk alone"],
        [
            [name, *rounded(ours["calls"], *ours["rate"], *walk["rate"])]
            for name, (ours, walk) in usual.items()
        ],
    )
    shares = ["% covered, means", "% covered, tails", "% warned", "% wrong", "% wrong, unwarned"]

    def shares_of(ours):
        return *ours["cover"], ours["warned"], *ours["wrong"]

    print_table(
        ["target", "gain, means", "gain, tails", *shares],
        [[name, *rounded(*ours["gain"], *shares_of(ours))] for name, (ours, _) in usual.items()],
    )
    print_table(
        ["target", "calls", "error, in sds", *shares],
        [
            [name, *rounded(ours["calls"], ours["error"], *shares_of(ours))]
            for name, (ours, *walk) in results.items()
            if not walk
        ],
    )


if __name__ == "__main__":
    main()
