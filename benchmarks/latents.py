"""Many discrete variables: effective draws per second, over those of `pm.sample`'s own steps.

The measure is the least ESS of the continuous variables, or for selection of the indicators that
are in doubt. Warm-up and estimation are timed, compilation is not. Prints a table of
docs/comparison.md.
"""

import logging
import time
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from tables import print_table, rounded

import pymc_rb as rb

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def mixture(rng, size=300):
    y = rng.normal(np.where(rng.random(size) < 0.4, 1.5, -1.5))
    z = pm.Bernoulli("z", pm.Uniform("w"), shape=size)
    pm.Normal("y", pt.where(z, pm.Normal("high", 1), pm.Normal("low", -1)), observed=y)
    return pm.BinaryGibbsMetropolis, lambda p: [p["w"], p["high"], p["low"]]


def n_mixture(rng, sites=100):
    """Animals at each site, counted on four visits with imperfect detection."""
    seen = rng.binomial(rng.poisson(6, sites)[:, None], 0.6, (sites, 4))
    z = pm.Poisson("z", pm.Gamma("density", 2, 0.3), shape=sites, initval=seen.max(axis=1) + 1)
    pm.Binomial("y", z[:, None], pm.Beta("detection", 2, 2), observed=seen)
    return pm.Metropolis, lambda p: [p["density"], p["detection"]]


def selection(rng, size=30):
    x = rng.normal(size=(100, size))
    y = x[:, :4] @ [0.5, 0.3, 0.25, 0.2] + rng.normal(size=100)
    z = pm.Bernoulli("z", 0.3, shape=size)
    pm.Normal("y", x @ (z * pm.Normal("beta", shape=size)), observed=y)
    return pm.BinaryGibbsMetropolis, lambda p: [p["z"][..., 1:]]


def rate(steps, watched, is_ours):
    pm.sample(5, tune=5, chains=1, step=steps, **QUIET)
    start = time.perf_counter()
    idata = pm.sample(2000, chains=2, step=steps, random_seed=1, **QUIET)
    if is_ours:
        sizes = [rb.expectation(idata, h)["ess"] for h in watched(idata["posterior"])]
    else:
        sizes = [az.ess(h.to_dataset(), method="mean")[h.name] for h in watched(idata["posterior"])]
    return min(float(size.min()) for size in sizes) / (time.perf_counter() - start)


def main():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    rows = []
    for name, build in (
        ("mixture (300)", mixture),
        ("N-mixture (100)", n_mixture),
        ("selection (30)", selection),
    ):
        with pm.Model() as model:
            method, watched = build(np.random.default_rng(0))
            nuts = pm.NUTS(model.continuous_value_vars)
            stock = rate([method([model["z"]]), nuts], watched, False)
            alone = rate(rb.RBMetropolis(), watched, True)
            beside = rate([rb.RBMetropolis("z"), nuts], watched, True)
        rows.append([name, *rounded(alone / stock, beside / stock)])
    print_table(["model (discrete elements)", "alone", "beside NUTS"], rows)


if __name__ == "__main__":
    main()
