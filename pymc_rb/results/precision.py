"""How near some draws are to a wanted precision, by the error bars that `summary` would give."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_rb.estimation import statistics
from pymc_rb.estimation.errors import convergence
from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.results.draws import Columns, whole_posterior
from pymc_rb.results.reliability import MAX_R_HAT, MIN_ESS, mixing_of, worst

TAILS = 0.05, 0.95


class Precision(NamedTuple):
    """The least ESS of any mean or tail, the factor of draws still needed, and why in words."""

    ess: float
    shortfall: float
    limit: str

    def __str__(self) -> str:
        return self.limit


def precision_of(idata: Any, wanted: float) -> Precision:
    """Judge the posterior. No ESS counts until the chains pass the diagnostics behind its error."""
    draws = whole_posterior(idata)
    results = draws.evaluate("auto", _compute)
    ess, label = worst(draws, np.zeros(0), results, "ess", -1)
    (r_hat, r_hat_label), (chain_ess, chain_label) = mixing_of(draws, results)
    needs = [
        (
            wanted / ess if wanted < math.inf else 0.0,
            label,
            f"has {ess:.0f} effective draws after weighting",
        ),
        (
            MIN_ESS / chain_ess,
            chain_label,
            f"has {chain_ess:.0f} effective draws before weighting, of {MIN_ESS} needed",
        ),
        ((r_hat - 1) / (MAX_R_HAT - 1), r_hat_label, f"has an R-hat of {r_hat:.4g}"),
    ]
    shortfall, label, text = max(needs, key=lambda need: np.nan_to_num(need[0]))
    if np.isnan(r_hat):  # the chains never moved, or are too short to tell
        return Precision(0.0, math.inf, "the chains have hardly moved")
    return Precision(ess, float(shortfall), f"{label()} {text}")


def _compute(estimator: Estimator, h: np.ndarray) -> Columns:
    samples = [WeightedSample(values, estimator.weights) for values in h]
    tails = [statistics.quantile(estimator, h, samples, p).ess for p in TAILS]
    ess = np.min([statistics.mean(estimator, h).ess, *tails], axis=0)
    # No number of draws is known to be enough for a value that has never been seen.
    ess[np.ptp(h, axis=(1, 2)) == 0] = np.nan
    chain_ess = np.minimum(convergence.ess(h), convergence.mixing(h).ess)
    return {"ess": ess, "chain_ess": chain_ess, "chain_r_hat": convergence.r_hat(h)}
