"""Precision per second where gradients exist, over nutpie's in the same run.

Precision is effective draws for the means: ours by true error across runs, nutpie's by ArviZ's
ESS. Both run on one core, with warm-up and estimation timed. Prints a table of docs/comparison.md.
"""

import logging
import time
import warnings
from functools import partial

import arviz as az
import numpy as np
import nutpie
import targets
from tables import print_table, rounded
from threadpoolctl import threadpool_limits

import pymc_rb as rb

RUNS = 3
CASES = {
    "Pima probit (8)": partial(targets.pima, targets.PIMA_COLUMNS),
    "eight schools (10)": targets.eight_schools,
    "funnel (10)": targets.funnel,
    "normal (100)": partial(targets.normal, 100),
}


def nuts(model):
    """Return effective draws per second for the means and for the 95% quantiles."""
    compiled = nutpie.compile_pymc_model(model)
    run = partial(nutpie.sample, compiled, tune=1000, chains=4, cores=1, seed=1, progress_bar=False)
    run(draws=2)
    start = time.perf_counter()
    idata = run(draws=5000)
    seconds = time.perf_counter() - start
    sizes = az.ess(idata, method="mean"), az.ess(idata, method="quantile", prob=0.95)
    return np.array([float(1 / (1 / size["x"]).mean()) for size in sizes]) / seconds


def ours(model, truth):
    run = partial(rb.sample, model=model, step=rb.RBMetropolis(model=model), cores=1, quiet=True)
    run(200, chains=1)
    start, squares = time.perf_counter(), []
    for seed in range(RUNS):
        idata = run(5000, chains=4, random_seed=seed)
        x, weights = idata["posterior"]["x"], idata["sample_stats"]["rb_default_weight"]
        mean, below = (h.weighted(weights).mean(weights.dims).values for h in (x, x < truth[0.95]))
        errors = (mean - truth["mean"]) / truth["sd"], (below - 0.95) / np.sqrt(0.95 * 0.05)
        squares.append(np.mean(np.square(errors), axis=1))
    return 1 / np.mean(squares, axis=0) / ((time.perf_counter() - start) / RUNS)


def main():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    rows = []
    for name, target in CASES.items():
        model, truth = target()
        with threadpool_limits(1):
            rows.append([name, *rounded(*ours(model, truth) / nuts(model))])
    print_table(["target", "means", "tails"], rows)


if __name__ == "__main__":
    main()
