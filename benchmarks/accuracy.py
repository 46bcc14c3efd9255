"""True error, coverage and cost of every method, across independent runs.

Prints the tables of docs/accuracy.md. Name cases to run only those.
"""

import argparse
import logging
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pymc as pm
import targets
import xarray as xr
from scipy import stats

import pymc_rb as rb
from pymc_rb.estimation import statistics
from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.reporting.draws import Draws, select_variables, series_of

METHODS = ("plain", "rb", "rb_cv", "calibrated", "auto")
STATISTICS = ("mean", "sd", *targets.PROBABILITIES)
MOST_COORDINATES = 10


@dataclass(frozen=True)
class Case:
    target: object
    draws: int = 1000
    chains: int = 4
    runs: int = 200
    step: dict = field(default_factory=dict)
    starts: tuple = ()
    beside: str = ""  # the variables that Slice samples
    thin: int = 1


WELL_MIXED = {
    "normal (1)": Case(partial(targets.normal, 1), runs=400),
    "Pima (2)": Case(targets.pima, runs=400),
    "Pima (8)": Case(partial(targets.pima, targets.PIMA_COLUMNS), 5000, runs=60),
    "normal (10)": Case(partial(targets.normal, 10), 5000, runs=60),
    "log-gamma (2)": Case(targets.log_gamma, runs=400),
    "eight schools (10)": Case(targets.eight_schools, 5000, runs=100),
    "counts (2)": Case(targets.counts),
    "indicators (8)": Case(targets.indicators, 2000),
    "normal (1), Cauchy independence": Case(
        partial(targets.normal, 1),
        runs=400,
        step={"proposal": rb.IndependentProposal(stats.cauchy(0, 0.25))},
    ),
}
HARD = {
    "banana (2)": Case(targets.banana, runs=400),
    "two modes, 4 sd apart": Case(partial(targets.two_modes, 4)),
    "two modes, 8 sd apart": Case(partial(targets.two_modes, 8)),
    "chains started in modes 40 sd apart": Case(
        partial(targets.two_modes, 40), starts=(0, 0, 0, 40), runs=30
    ),
    "Student t4 (2)": Case(partial(targets.student, 4)),
    "Cauchy (2)": Case(partial(targets.student, 1)),
    "funnel (5)": Case(targets.funnel, 5000, runs=100),
    "hard boundary (2)": Case(targets.hard_boundary),
    "normal (50)": Case(partial(targets.normal, 50), 5000, runs=30),
    "normal (10), short": Case(partial(targets.normal, 10), runs=100),
    "Pima, 100 draws": Case(targets.pima, 100),
    "Pima, one chain": Case(targets.pima, chains=1, runs=400),
    "log-gamma, one chain": Case(targets.log_gamma, chains=1, runs=400),
    "log-gamma, thinned by 5": Case(targets.log_gamma, 5000, thin=5),
    "a coordinate never moves": Case(targets.one_frozen),
    "beside Slice": Case(targets.coupled, 500, runs=100, beside="other"),
    "Slice moves it too": Case(targets.coupled, 500, runs=100, beside="ours other"),
}
CHOICE_OF_K = {
    f"{name}, k={k}": Case(target, runs=400, step={"k": k, "control_variate": False})
    for name, target in (("Pima (2)", targets.pima), ("log-gamma (2)", targets.log_gamma))
    for k in (0, 2, np.inf)
}
SECTIONS = {"Well-mixed chains": WELL_MIXED, "Hard cases": HARD, "Choice of k": CHOICE_OF_K}
CASES = WELL_MIXED | HARD | CHOICE_OF_K


def sample(case, model, seed):
    """Return all runs as one, with a block of `case.chains` chains for each."""
    settings = {"chains": case.chains * case.runs, "cores": 1, "model": model, "tune": 1000}
    settings |= {"random_seed": seed, "progressbar": False, "compute_convergence_checks": False}
    if case.beside:
        steps = [
            rb.RBMetropolis([model["ours"]], model=model),
            pm.Slice([model[name] for name in case.beside.split()], model=model),
        ]
        return pm.sample(case.draws, step=steps, **settings | {"tune": 300})
    if case.starts:
        settings["initvals"] = [{"x": np.array([x, 0.0])} for x in case.starts] * case.runs
    return rb.sample(case.draws, **case.step, **settings).isel(draw=slice(None, None, case.thin))


def estimates(estimator, x):
    """Return [statistic, estimate or MCSE, coordinate], as `summary` and `quantile` find them.

    Going through those would calibrate each run three times.
    """
    samples = [WeightedSample(values, estimator.weights) for values in x]
    quantiles = [statistics.quantile(estimator, x, samples, q) for q in targets.PROBABILITIES]
    return [found[:2] for found in (*statistics.mean_and_sd(estimator, x), *quantiles)]


def measure(name, seed):
    """Return each method's gain and coverage by statistic, auto's choices, and the cost."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    case = CASES[name]
    model, truth = case.target()
    everything = sample(case, model, seed)
    truth = np.array([truth[statistic][:MOST_COORDINATES] for statistic in STATISTICS])
    has_cv = case.step.get("control_variate", True)
    results, calibrated = defaultdict(list), []
    for first in range(0, case.chains * case.runs, case.chains):
        idata = everything.isel(chain=slice(first, first + case.chains))
        draws = Draws(idata, select_variables(idata, "x"))
        x = series_of(draws.data["x"])[:MOST_COORDINATES].astype(float, order="C")
        for method in (m for m in METHODS if has_cv or m != "rb_cv"):
            results[method].append(estimates(draws.estimator(method), x))
        calibrated.append(draws.estimator("auto").method == "calibrated")

    def squared_error(method):
        return ((np.array(results[method])[:, :, 0] - truth) ** 2).mean(axis=0)

    # A truth of NaN marks a statistic that does not exist, or is no continuous quantity.
    rows, defined = {}, np.isfinite(truth)
    for method, found in results.items():
        estimate, mcse = np.moveaxis(found, 2, 0)
        ratios = xr.DataArray(
            np.where(defined, squared_error("plain") / squared_error(method), np.nan)
        )
        covered = xr.DataArray(
            np.where(defined, (abs(estimate - truth) <= 1.96 * mcse).mean(0), np.nan)
        )
        rows[method] = {
            "gain": np.exp(np.log(ratios).mean("dim_1")).values,
            "least": float(ratios.min()),
            "cover": covered.mean("dim_1").values,
        }
    record = everything["sample_stats"]
    cost = sum(float(record[v].mean()) for v in record.data_vars if v.startswith("rb_evaluations"))
    return rows, np.mean(calibrated), cost


def numbers(values, scale=1.0):
    def text(value):
        return "-" if np.isnan(value) else f"{value:.0f}" if value >= 10 else f"{value:.2f}"

    return " / ".join(text(scale * value) for value in np.atleast_1d(values))


def print_table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")


def print_section(results):
    gains, covers = [], []
    for name, (rows, calibrated, cost) in results.items():
        case = CASES[name]
        size = f"{case.runs} of {case.chains} x {case.draws // case.thin}"
        gains.append(
            [name, size, f"{cost * case.thin:.2f}"]
            + [numbers(rows[method]["gain"]) for method in METHODS[1:]]
            + [numbers(rows["auto"]["least"]), f"{calibrated:.0%}"]
        )
        covers.append([name] + [numbers(rows[method]["cover"], 100) for method in METHODS])
    print("\nGain, as mean / sd / median / 95% quantile:")
    print_table(["target", "runs", "cost", *METHODS[1:], "auto's least", "auto calibrated"], gains)
    print("\nCoverage in percent, in the same order:")
    print_table(["target", *METHODS], covers)


def print_choice_of_k(results):
    rows = []
    for name, (found, _, cost) in results.items():
        gain = found["auto"]["gain"]
        rows.append(
            [name, f"{cost:.2f}", numbers(found["rb"]["gain"]), numbers(gain), numbers(gain / cost)]
        )
    print_table(["target", "cost", "rb", "auto", "auto per evaluation"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"some of {list(CASES)}")
    parser.add_argument("--seed", type=int, default=2011)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers) as pool:
        found = pool.map(partial(measure, seed=arguments.seed), arguments.cases)
        results = dict(zip(arguments.cases, found, strict=True))
    for title, cases in SECTIONS.items():
        if section := {name: results[name] for name in cases if name in results}:
            print(f"\n## {title}")
            (print_choice_of_k if cases is CHOICE_OF_K else print_section)(section)


if __name__ == "__main__":
    main()
