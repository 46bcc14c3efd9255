"""Precision per second and per evaluation, beside other samplers in the same run.

Precision is effective draws: the variance of one independent draw over the estimate's squared
error. Ours is true error across runs; a peer's is ArviZ's ESS. All run on one core, with
warm-up counted and, for ours, estimation too. Prints the tables of docs/speed.md.
"""

import argparse
import logging
import time
import warnings
from functools import partial

import arviz as az
import emcee
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import targets
import xarray as xr
from pytensor.graph import Apply, Op
from threadpoolctl import threadpool_limits

import pymc_rb as rb

CHAINS, TUNE = 4, 1000
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


class SlowSkewed(Op):
    """A black box that takes 1 ms. The mild skew keeps it from being an exact Gaussian."""

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        end = time.perf_counter() + 1e-3
        outputs[0][0] = np.asarray(np.sum(10 * inputs[0] - np.exp(inputs[0])))
        while time.perf_counter() < end:
            pass


def black_box():
    return targets.potential(2, SlowSkewed()), targets.truth_of(*[targets.stats.loggamma(10)] * 2)


# The target; our draws per chain and number of runs; the draws of samplers that sweep.
CASES = {
    "Pima (2)": (targets.pima, 5000, 30, 5000),
    "Pima (8)": (partial(targets.pima, targets.PIMA_COLUMNS), 10_000, 10, 2000),
    "eight schools (10)": (targets.eight_schools, 10_000, 10, 2000),
    "normal (50)": (partial(targets.normal, 50), 25_000, 3, 1000),
    "black box, 1 ms (2)": (black_box, 1000, 8, 1000),
}


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


class Counted:
    """Counts the calls of a stock step's compiled density."""

    def __init__(self, function, evaluations_per_call):
        self.function, self.each, self.evaluations = function, evaluations_per_call, 0

    def __call__(self, *arguments):
        self.evaluations += self.each
        return self.function(*arguments)


def from_ess(x):
    """Return ArviZ's effective draws for the means and the 95% quantiles of [chain, draw, i]."""
    data = xr.Dataset({"x": (("chain", "draw", "i"), np.asarray(x))})
    sizes = az.ess(data, method="mean"), az.ess(data, method="quantile", prob=0.95)
    return [float(1 / (1 / size["x"]).mean()) for size in sizes]


def stock(method, model, draws):
    """Each sampler is a function that compiles, and returns one that samples."""
    step = method(model=model)
    # Metropolis's delta_logp evaluates the density at two points.
    name, each = ("logp", 1) if method is pm.Slice else ("delta_logp", 2)
    counted = Counted(getattr(step, name), each)
    setattr(step, name, counted)
    pm.sample(2, tune=2, chains=1, step=step, model=model, **QUIET)

    def run():
        counted.evaluations, settings = 0, {"chains": CHAINS, "tune": TUNE, "random_seed": 1}
        idata, seconds = timed(
            partial(pm.sample, draws, step=step, model=model, **settings, **QUIET)
        )
        return from_ess(idata["posterior"]["x"]), seconds, counted.evaluations

    return run


def ensemble(model, truth, draws):
    logp = model.compile_fn(model.logp(), point_fn=False, mode="NUMBA")
    logp.trust_input = True
    logp(truth["mean"])

    def run():
        size, rng = len(truth["mean"]), np.random.default_rng(1)
        walkers = max(16, 2 * size + 2)
        sampler = emcee.EnsembleSampler(walkers, size, lambda x: float(logp(x)))
        sampler.random_state = np.random.RandomState(1).get_state()
        start = truth["mean"] + 0.1 * truth["sd"] * rng.normal(size=(walkers, size))
        _, seconds = timed(sampler.run_mcmc, start, TUNE + draws)
        x = sampler.get_chain(discard=TUNE).swapaxes(0, 1)
        return from_ess(x), seconds, walkers * (TUNE + draws)

    return run


def nuts(model, draws):
    compiled = nutpie.compile_pymc_model(model)
    settings = {"tune": TUNE, "chains": CHAINS, "cores": 1, "seed": 1, "progress_bar": False}
    nutpie.sample(compiled, draws=2, **settings)

    def run():
        idata, seconds = timed(partial(nutpie.sample, compiled, draws=draws, **settings))
        steps = sum(int(idata[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats"))
        return from_ess(idata["posterior"]["x"]), seconds, steps

    return run


def ours(sample, model, truth, draws, runs, **step_args):
    step = rb.RBMetropolis(model=model, **step_args)
    sample(2, tune=2, chains=1, step=step, model=model, **QUIET)

    def one_run(seed):
        settings = {"tune": TUNE, "chains": CHAINS, "discard_tuned_samples": False}
        idata = sample(draws, step=step, model=model, random_seed=seed, **settings, **QUIET)
        mean = rb.expectation(idata, "x")["estimate"].values
        below = rb.expectation(idata, idata["posterior"]["x"] < truth[0.95])["estimate"].values
        errors = (mean - truth["mean"]) / truth["sd"], (below - 0.95) / np.sqrt(0.95 * 0.05)
        return *np.mean(np.square(errors), axis=1), targets.evaluations(idata)

    def run():
        results, seconds = timed(lambda: [one_run(seed) for seed in range(runs)])
        *squared_errors, cost = np.mean(results, axis=0)
        return 1 / np.array(squared_errors), seconds / runs, cost

    return run


def compare(name):
    target, draws, runs, sweeps = CASES[name]
    model, truth = target()
    samplers = {
        "pm.Metropolis": partial(stock, pm.Metropolis, model, sweeps),
        "DEMetropolisZ": partial(stock, pm.DEMetropolisZ, model, draws),
        "Slice": partial(stock, pm.Slice, model, min(sweeps, 1000)),
        "emcee": partial(ensemble, model, truth, sweeps),
        "nutpie": partial(nuts, model, 5000),
        "ours, pm.sample": partial(ours, pm.sample, model, truth, draws, runs),
        "ours, rb.sample": partial(ours, rb.sample, model, truth, draws, runs),
        "ours, rb.sample, k=0": partial(
            ours, rb.sample, model, truth, draws, runs, k=0, control_variate=False
        ),
    }
    if target is black_box:
        del samplers["nutpie"], samplers["ours, rb.sample"]  # no gradient; nothing to compile
    print(f"\n### {name}\n")
    print("| sampler | set-up, s | means /s | 95% /s | means /evaluation | 95% /evaluation |")
    print("|---" * 6 + "|")
    baseline = None
    for label, prepare in samplers.items():
        run, setup = timed(prepare)
        precision, seconds, evaluations = run()
        rates = np.concatenate([np.divide(precision, seconds), np.divide(precision, evaluations)])
        if baseline is None:
            baseline, cells = rates, [f"1 (= {rate:.3g})" for rate in rates]
        else:
            cells = [f"{float(f'{ratio:.2g}'):,g}" for ratio in rates / baseline]
        print(f"| {label} | {setup:.1f} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"some of {list(CASES)}")
    names = parser.parse_args().cases
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print(f"PyMC {pm.__version__}. Rates are ratios to pm.Metropolis's.")
    with threadpool_limits(1):
        for name in names:
            compare(name)


if __name__ == "__main__":
    main()
