"""Following the parts of a posterior that the proposal q misses.

Draws from q see only the near end of a thin arm, and refitting to them creeps along it. So short
walks, the *scouts*, set out from the points where the posterior most exceeds q, and are drawn
further by that excess. What they see is fitted to with the rest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_rb.approximation.points import kish, normalised
from pymc_rb.approximation.triangular import Maps
from pymc_rb.moves.walk_tuning import rounded_logp

SCOUTS, STEPS = 8, 20
MISSED = 2.0  # the log of the posterior over q, from which a point counts as missed
LURE, MOST_EXCESS = 0.7, 6.0  # scouts sample the posterior times that ratio to the power LURE
LEAST_MISSED = 0.01  # of the mass, so weighted, for scouts to be worth their calls
WEIGHT = 1 / 3  # of a scout's point in the fit, beside an effective draw of q


class Evaluated(NamedTuple):
    """Points, with logs of the posterior and of the expected number of points per volume."""

    x: np.ndarray
    logp: np.ndarray
    log_sampling: np.ndarray


def scout(
    evaluate: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    q: Maps,
    known: Evaluated,
    drawn: slice,
    factor: np.ndarray,
    noise_sd: float,
) -> Evaluated | None:
    """Return the scouts' points, or None if q misses too little. A step is `factor` @ noise.

    Only the rows `drawn` of the known points are importance samples.
    """
    log_ratio = known.logp - known.log_sampling
    log_ratio = np.minimum(log_ratio, np.quantile(log_ratio[drawn], 0.995, method="higher"))
    log_mass = np.logaddexp.reduce(log_ratio[drawn])

    def lure(x: np.ndarray, logp: np.ndarray) -> np.ndarray:
        return LURE * np.clip(logp - log_mass - q.logpdf(x), 0, MOST_EXCESS)

    lures = lure(known.x, known.logp)
    luck = noise_sd * (noise_sd + 3)
    promise = np.where(lures > LURE * (MISSED + luck), log_ratio + lures, -np.inf)
    if not np.logaddexp.reduce(promise) > log_mass + math.log(LEAST_MISSED):
        return None
    starts = rng.choice(len(promise), SCOUTS, p=np.exp(normalised(promise)))
    x, logp, lures, seen = known.x[starts], known.logp[starts], lures[starts], []
    for _ in range(STEPS):
        lengths = 10 ** rng.uniform(-0.4, 0.2, (SCOUTS, 1))  # an arm may be thinner than the bulk
        y = x + lengths * (rng.standard_normal(x.shape) @ factor.T)
        exact = evaluate(y)
        new = rounded_logp(exact)
        new_lures = lure(y, new)
        seen.append((y, exact, np.maximum(new, logp)))
        moves = new + new_lures - logp - lures > -rng.standard_exponential(SCOUTS)
        x[moves], logp[moves], lures[moves] = y[moves], new[moves], new_lures[moves]
    y, exact, heights = map(np.concatenate, zip(*seen, strict=True))
    # As if drawn from the posterior where the scout stood, so that a step off the arm counts less.
    return Evaluated(y, exact, heights - log_mass + math.log(kish(log_ratio[drawn]) / WEIGHT))
