"""Choosing the members at which a round solves, and judging the emulators by those solves."""

import math
from typing import NamedTuple

import numpy as np

from pymc_rb.approximation.emulated_density import EmulatedDensity
from pymc_rb.numerics.importance_weights import kish
from pymc_rb.numerics.rounding import rounded_logp
from pymc_rb.warmup.pool import Asks, Pool

HOT = 0.25  # the hot population's share of the likelihood's power
MOST_DOUBT = 10.0  # in log density; a larger error makes no member more worth a solve
# An explorer is underrated if its real log density is this far above the emulated one. Together
# such points must stand for less than this share of the mass.
UNDERRATED, MOST_LACKING = 3.0, 0.01
# An emulated ridge ends where the solves do, though the real one goes on. The members there are
# unsure: the emulator expects an error of over 1 at them, and this many times its usual one.
UNSURE, MOST_UNSURE = 5.0, 0.02


class Test(NamedTuple):
    """The rows of random cold members, and their real less their emulated log density."""

    rows: np.ndarray
    log_ratios: np.ndarray
    lacking: float  # the share of the mass that is underrated
    unsure: float  # the share of the cold members that are
    agreement: float  # the efficiency that all cold members have for the previous emulator

    @property
    def shows_a_gap(self) -> bool:
        """Whether the emulated posterior may lack mass that matters."""
        return self.lacking > MOST_LACKING or self.unsure > MOST_UNSURE

    @property
    def error(self) -> float:
        """The size of a somewhat large error."""
        return float(np.quantile(np.abs(self.log_ratios), 0.7, method="higher"))


def trial(
    density: EmulatedDensity,
    previous: EmulatedDensity,
    x: np.ndarray,
    count: int,
    pool: Pool,
    rng: np.random.Generator,
) -> Asks[Test]:
    """Solve at `count` random cold members, and explore with as many solves.

    The first half of x are the cold members, and the second half the hot ones. A third of the
    explorers are random hot members. The rest are those of each population where much mass may
    hang on the emulator's doubt: its expected error, and how it differs from the `previous` one.
    """
    first, power, members = pool.count, density.power, len(x) // 2
    free, paid, _ = density.terms(x)
    paid, earlier = power * rounded_logp(paid), power * rounded_logp(previous.terms(x).paid)
    # Each member stands for its share of the mass, times the exponential of a real `paid`.
    log_share = np.append(-paid[:members] - math.log(members), -HOT * paid[members:])
    log_share[members:] -= np.logaddexp.reduce((1 - HOT) * paid[members:])

    error = density.expected_error(x)
    doubt = np.minimum(np.hypot(paid - earlier, error), MOST_DOUBT)
    log_mass_at_best = log_share + np.minimum(paid + 2 * doubt, paid.max())
    merit = log_mass_at_best / 2 + 2 * np.log(doubt + 1e-3)
    merit = np.nan_to_num(merit, nan=-np.inf) + rng.gumbel(size=len(x))
    merit[:count] = merit[members : members + count // 3] = np.inf
    cold, hot = (np.argsort(-own, kind="stable") for own in np.split(merit, 2))
    rows = np.append(cold[: count + count // 3], members + hot[: count - count // 3])

    real = power * ((yield x[rows]) - free[rows])
    log_ratios = np.where(paid[rows] > -np.inf, real - paid[rows], -np.inf)
    lacking = float(np.exp(real + log_share[rows])[log_ratios > UNDERRATED].sum())
    unsure = float(np.mean(error[:members] > max(1, UNSURE * np.median(error[:members]))))
    agreement = kish(np.clip(np.nan_to_num(earlier - paid)[:members], -10, 3)) / members
    return Test(first + np.arange(count), log_ratios[:count], lacking, unsure, agreement)
