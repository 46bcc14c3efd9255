"""Many discrete variables: effective draws per second, over those of `pm.sample`'s own steps.

Precision is true error across independent chains, for the continuous variables or, in selection,
the indicators that are in doubt. The truth sums the discrete variables out. Warm-up and estimation
are timed, compilation is not. Prints the tables of docs/comparison.md.
"""

import itertools
import logging
import time
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import targets
from scipy import special, stats
from tables import print_table, rounded

import pymc_rb as rb

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
RUNS, DRAWS = 8, 1000


def on_grid(log_density, *ranges):
    """Return the posterior's summaries, from a grid that must hold nearly all of its mass."""
    points = np.array(list(itertools.product(*(np.linspace(*ends, 45) for ends in ranges))))
    weights = special.softmax([log_density(*point) for point in points])
    assert weights[np.isin(points, ranges).any(axis=1)].sum() < 1e-4, "the grid is too small"
    return targets.truth_from(points, weights)


def mixture(rng, size=300):
    y = rng.normal(np.where(rng.random(size) < 0.4, 1.5, -1.5))
    z = pm.Bernoulli("z", pm.Uniform("w"), shape=size)
    pm.Normal("y", pt.where(z, pm.Normal("high", 1), pm.Normal("low", -1)), observed=y)

    def log_density(w, high, low):
        each = w * np.exp(-((y - high) ** 2) / 2) + (1 - w) * np.exp(-((y - low) ** 2) / 2)
        return np.log(each).sum() - ((high - 1) ** 2 + (low + 1) ** 2) / 2

    truth = on_grid(log_density, (0.15, 0.65), (0.7, 2.3), (-2.2, -0.8))
    return pm.BinaryGibbsMetropolis, lambda p: [p["w"], p["high"], p["low"]], truth


def n_mixture(rng, sites=100):
    """Animals at each site, counted on four visits with imperfect detection."""
    seen = rng.binomial(rng.poisson(6, sites)[:, None], 0.6, (sites, 4))
    z = pm.Poisson("z", pm.Gamma("density", 2, 0.3), shape=sites, initval=seen.max(axis=1) + 1)
    pm.Binomial("y", z[:, None], pm.Beta("detection", 2, 2), observed=seen)
    animals = np.arange(60)[:, None]

    def log_density(density, detection):
        given = stats.binom.logpmf(seen, animals[..., None], detection).sum(axis=-1)
        each = special.logsumexp(given + stats.poisson.logpmf(animals, density), axis=0)
        return each.sum() + np.log(density * detection * (1 - detection)) - 0.3 * density

    truth = on_grid(log_density, (4, 12), (0.3, 0.85))
    return pm.Metropolis, lambda p: [p["density"], p["detection"]], truth


def selection(rng, size=18):
    x = rng.normal(size=(100, size))
    y = x[:, :4] @ [0.5, 0.3, 0.25, 0.2] + rng.normal(size=100)
    z = pm.Bernoulli("z", 0.3, shape=size)
    pm.Normal("y", x @ (z * pm.Normal("beta", shape=size)), observed=y)

    def log_mass(chosen):
        precision, pull = x.T[chosen] @ x[:, chosen] + np.eye(chosen.sum()), y @ x[:, chosen]
        fit = pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(precision)[1]
        return fit / 2 + chosen.sum() * special.logit(0.3)

    models = np.array(list(itertools.product([False, True], repeat=size)))
    chances = special.softmax(list(map(log_mass, models))) @ models
    doubtful = np.flatnonzero(np.abs(chances - 0.5) < 0.49)
    truth = {"mean": chances[doubtful], "sd": np.sqrt(chances * (1 - chances))[doubtful]}
    return pm.BinaryGibbsMetropolis, lambda p: [p["z"][..., doubtful]], truth


def measure(steps, watched, truth, is_ours):
    """Return a chain's effective draws, its seconds, and our step's evaluations in it."""
    pm.sample(5, tune=5, chains=1, step=steps, **QUIET)
    start, means, calls = time.perf_counter(), [], 0
    idata = pm.sample(DRAWS, chains=RUNS, step=steps, random_seed=1, **QUIET)
    for chain in range(RUNS):
        run = idata.isel(chain=[chain])
        quantities = watched(run["posterior"])
        if is_ours:
            results = [rb.expectation(run, h) for h in quantities]
            calls += results[0].attrs["warmup_evaluations"] + results[0].attrs["evaluations"]
            means.append(np.hstack([result["estimate"] for result in results]))
        else:
            means.append(np.hstack([h.mean(("chain", "draw")) for h in quantities]))
    seconds = time.perf_counter() - start
    squared = np.mean(np.square(means - truth["mean"]), axis=0)
    return stats.gmean(truth["sd"] ** 2 / squared), seconds / RUNS, calls / RUNS


def main():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    speeds, costs = [], []
    for name, build in (
        ("mixture (300)", mixture),
        ("N-mixture (100)", n_mixture),
        ("selection (18)", selection),
    ):
        with pm.Model() as model:
            method, *judged = build(np.random.default_rng(0))
            nuts = pm.NUTS(model.continuous_value_vars)
            stock = measure([method([model["z"]]), nuts], *judged, False)
            alone = measure(rb.RBMetropolis(), *judged, True)
            beside = measure([rb.RBMetropolis("z"), nuts], *judged, True)
        rates = [effective / seconds for effective, seconds, _ in (stock, alone, beside)]
        speeds.append([name, *rounded(rates[1] / rates[0], rates[2] / rates[0])])
        costs.append([name, *rounded(stock[0], alone[0], beside[0], alone[2], beside[2])])
    first = "model (discrete elements)"
    print_table([first, "alone", "beside NUTS"], speeds)
    print_table([first, "stock", "alone", "beside NUTS", "calls, alone", "calls, beside"], costs)


if __name__ == "__main__":
    main()
