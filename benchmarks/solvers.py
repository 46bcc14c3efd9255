"""Solves and true error on models whose black box gives a curve, beside other samplers.

Every parameter has a standard normal prior, which a model shifts and scales. Each curve has a
closed form, so that NUTS can be given true gradients, and a long run of it is the truth. Solves are
those of one box, warm-up included. Prints the table of docs/comparison.md.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from tables import print_table, rounded
from threadpoolctl import threadpool_limits

import pymc_rb as rb

MOST_CALLS, NAUTILUS_SECONDS = 60_000, 90
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


@dataclass
class Case:
    """`predict(xp, x, solve)` gives the data's means and sd, in NumPy or PyTensor as `xp` is."""

    size: int
    boxes: int
    curve: Callable
    predict: Callable
    solves: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(0)
        mean, sd = self.predict(np, 0.7 * rng.normal(size=self.size), self.solve)
        self.seen = rng.normal(mean, sd)

    def solve(self, inputs):
        self.solves += 1
        return self.curve(np, inputs)

    def model(self, has_gradient=False):
        box = rb.black_box(self.solve, shape=len(self.seen) // self.boxes)
        with pm.Model() as model:
            x = pm.Normal("x", shape=self.size)
            mean, sd = self.predict(pt, x, partial(self.curve, pt) if has_gradient else box)
            pm.Normal("y", mean, sd, observed=self.seen)
        return model

    def log_likelihood(self, x):
        mean, sd = self.predict(np, x, self.solve)
        return -np.sum(((self.seen - mean) / sd) ** 2) / 2 - len(self.seen) * np.log(sd)


def oscillator():
    """A damped spring: its amplitude, damping, frequency and level, and the noise."""
    t = np.linspace(0, 6, 40)

    def curve(xp, u):
        return u[0] * xp.exp(-u[1] * t) * xp.cos(u[2] * t) + u[3]

    def predict(xp, x, solve):
        u = xp.exp(np.array([1, -1, 0.7, 0]) + np.array([0.5, 0.5, 0.3, 0.5]) * x[:4])
        return solve(u), 0.2 * xp.exp(0.5 * x[4])

    return Case(5, 1, curve, predict)


def cultures():
    """Logistic growth of eight cultures, whose rates and capacities share a prior."""
    t = np.linspace(0.5, 8, 8)

    def curve(xp, u):
        return u[1] / (1 + (u[1] / 0.1 - 1) * xp.exp(-u[0] * t))

    def predict(xp, x, solve):
        typical, spread = np.array([0, 1]) + 0.3 * x[:2], 0.2 * xp.exp(0.4 * x[2:4])
        own = xp.exp(typical + spread * x[5:].reshape((8, 2)))
        return xp.concatenate([solve(own[i]) for i in range(8)]), 0.2 * xp.exp(0.5 * x[4])

    return Case(21, 8, curve, predict)


def tracer():
    """A tracer's pulse passes a sensor, whose baseline drifts as a random walk."""
    t = np.linspace(0.1, 6, 60)

    def curve(xp, u):
        return u[0] * xp.exp(-((2 - u[1] * t) ** 2) / (4 * u[2] * t)) / xp.sqrt(u[2] * t)

    def predict(xp, x, solve):
        u = xp.exp(np.array([1, 0, -2]) + np.array([0.5, 0.3, 0.5]) * x[:3])
        return solve(u) + 0.05 * xp.cumsum(x[4:]), 0.2 * xp.exp(0.3 * x[3])

    return Case(64, 1, curve, predict)


CASES = {
    "oscillator (5; 4)": oscillator,
    "cultures (21; 8 x 2)": cultures,
    "tracer (64; 3)": tracer,
}


def ours(case, **options):
    """Each sampler compiles, and returns a function from a seed to points and their weights."""
    model = case.model()
    step = rb.RBMetropolis(model=model, **options)

    def run(seed):
        goal = {"ess": 400, "max_calls": MOST_CALLS, "quiet": True}
        idata = rb.sample(model=model, step=step, random_seed=seed, **goal, **QUIET)
        return idata["posterior"]["x"].values, idata["sample_stats"]["rb_default_weight"].values

    return run


def nuts(case, draws=250, tune=500):
    """A gradient counts as one solve, though a real one costs several."""
    model = case.model(has_gradient=True)
    step = pm.NUTS(model=model, target_accept=0.9)

    def run(seed):
        settings = {"tune": tune, "chains": 4, "discard_tuned_samples": False} | QUIET
        idata = pm.sample(draws, model=model, step=step, random_seed=seed, **settings)
        steps = (idata[group]["n_steps"].sum() for group in ("sample_stats", "warmup_sample_stats"))
        case.solves += case.boxes * int(sum(steps))
        return idata["posterior"]["x"].values, None

    return run


def differential_evolution(case):
    model = case.model()
    step = pm.DEMetropolisZ(model=model)

    def run(seed):
        idata = pm.sample(
            4000, tune=2000, chains=4, model=model, step=step, random_seed=seed, **QUIET
        )
        return idata["posterior"]["x"].values, None

    return run


def sequential(case):
    model = case.model()

    def run(seed):
        idata = pm.sample_smc(1000, chains=1, model=model, random_seed=seed, **QUIET)
        return idata["posterior"]["x"].values, None

    return run


def nested(case):
    import nautilus

    def run(seed):
        settings = {"n_live": 300, "n_networks": 1, "seed": seed}
        sampler = nautilus.Sampler(stats.norm.ppf, case.log_likelihood, case.size, **settings)
        if not sampler.run(n_eff=400, n_like_max=MOST_CALLS, timeout=NAUTILUS_SECONDS):
            return np.full((1, case.size), np.nan), None
        points, log_weights, _ = sampler.posterior()
        return points, np.exp(log_weights)

    return run


SAMPLERS = {  # and their runs
    "pymc-rb": (ours, 4),
    "pymc-rb, emulate=False": (partial(ours, emulate=False), 1),
    "NUTS, true gradients": (nuts, 2),
    "DEMetropolisZ": (differential_evolution, 1),
    "SMC": (sequential, 1),
    "nautilus": (nested, 1),
}


def measure(case, truth, sampler, runs):
    """Return solves, the rms error in sds of the means and 5% tails, and the last run's seconds."""
    run, errors, case.solves = sampler(case), [], 0
    tail = np.quantile(truth, 0.95, axis=0)
    for seed in range(runs):
        began = time.process_time()
        x, weights = run(seed + 1)
        x, weights = x.reshape(-1, case.size), None if weights is None else weights.ravel()
        mean, below = (np.average(h, axis=0, weights=weights) for h in (x, x < tail))
        errors += [(mean - truth.mean(axis=0)) / truth.std(axis=0), (below - 0.95) / 0.0475**0.5]
    error = np.sqrt(np.mean(np.square(errors)))
    return case.solves / case.boxes / runs, error, time.process_time() - began


def rows(names, samplers):
    for name in names:
        case = CASES[name]()
        truth = nuts(case, 2000, 700)(0)[0].reshape(-1, case.size)
        for label in samplers:
            yield [name, label, *rounded(*measure(case, truth, *SAMPLERS[label]))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--samplers", nargs="*", default=list(SAMPLERS))
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    with threadpool_limits(1), np.errstate(all="ignore"):
        header = ["model", "sampler", "solves", "error, in sds", "seconds"]
        print_table(header, rows(arguments.cases, arguments.samplers))


if __name__ == "__main__":
    main()
