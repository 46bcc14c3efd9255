"""What `ess=` and `max_calls=` ask for, and the warm-up that this is worth."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_rb.chain.sampler import Sampler
from pymc_rb.results.reliability import MIN_ESS
from pymc_rb.stored.report import Report
from pymc_rb.warmup.course import POOR_EMULATOR
from pymc_rb.warmup.emulation.earlier_solves import counts_of
from pymc_rb.warmup.status import CALLS_FOR_AUDIT, usual_warmup

DEFAULT_TUNE = 1000
# Shares of `max_calls`: for the warm-up that chains share, and then for tuning their own walks.
WARMUP_SHARE, TUNING_SHARE, SOLE_TUNING_SHARE = 0.7, 0.12, 0.35
CALLS_FOR_DRAWS, LEAST_WARMUP_SHARE = 1000, 0.4  # the first is about enough for the diagnostics
LEAST_TUNE = 400  # to find a walk's scales and shape; half of it if the search has given them
SHARED_CEILING = 4  # one warm-up for all may spend what four chains' own could
UNRECORDED_CALLS = 40  # the most that it takes to check workers and the function
# With exact=False: the most draws that a budget alone is spent on, and the calls for checks if
# there are no workers.
MOST_EMULATED_DRAWS, UNRECORDED_WITHOUT_WORKERS = 10_000, 12
CALLS_FOR_ANY_DRAWS = 10  # of each chain


class Goal(NamedTuple):
    """When to stop. What was not given is infinite."""

    ess: float = math.inf
    max_calls: float = math.inf
    draws: float = math.inf
    reserve: int = UNRECORDED_CALLS

    @property
    def is_open_ended(self) -> bool:
        """Whether the number of draws is found as the run goes."""
        return min(self.ess, self.max_calls) < math.inf

    def inexact(self, chains: int, has_workers: bool) -> "Goal":
        """Return the goal of a run with ``exact=False``."""
        if not self.is_open_ended:
            raise ValueError(
                "exact=False needs ess= or max_calls=, as in sample(exact=False, ess=400)."
            )
        draws = (
            min(self.draws, MOST_EMULATED_DRAWS // chains) if self.ess == math.inf else self.draws
        )
        return self._replace(
            draws=draws, reserve=self.reserve if has_workers else UNRECORDED_WITHOUT_WORKERS
        )

    def spendable(self, chains: int) -> float:
        """Return the calls to plan for. Each chain's start may need one for its by-products."""
        return self.max_calls - self.reserve - chains


def cheaper_way(sampler: Sampler, reports: Sequence[Report]) -> str:
    """Name the option for an exact run with too few calls, unless warm-ups speak against it."""
    is_poor = any(0 < report.emulator_fit < POOR_EMULATOR for report in reports)
    if sampler.emulates and sampler.is_exact and not is_poor:
        return " With exact=False, a few hundred calls give an answer that rests on the emulator."
    return ""


def calls_that_would_do(sampler: Sampler, reports: Sequence[Report] = ()) -> str:
    """Say what a first answer takes."""
    calls = usual_warmup(sampler.block.size, sampler.emulates)
    calls += CALLS_FOR_DRAWS if sampler.is_exact else CALLS_FOR_AUDIT
    return (
        f"Allow about {round(calls, -2):,} for a first answer, or more if the posterior is awkward."
        + cheaper_way(sampler, reports)
    )


class Sizing(NamedTuple):
    """A warm-up's size. A checkpoint keeps it, so that a later call can go on with another goal."""

    tune: int
    shared_calls: float = 0.0  # the most for a warm-up that all chains share, or 0 for none
    ess: float = math.inf
    budget: float = math.inf  # that it had to fit into
    short_of_tune: bool = False  # whether that left a walk too few tuning draws

    @classmethod
    def of(cls, goal: Goal, sampler: Sampler, tune: int | None, chains: int) -> "Sizing":
        """Size it for a goal. `tune` is the user's, if given."""
        ceiling = DEFAULT_TUNE if tune is None else tune
        if not goal.is_open_ended:
            return cls(ceiling)
        if goal.spendable(chains) < chains * CALLS_FOR_ANY_DRAWS:
            raise ValueError(
                f"max_calls={goal.max_calls:,.0f} is too few for any draws: the checks of the "
                f"function and the start of {chains} chains may take that many. "
                + calls_that_would_do(sampler)
            )
        shares = bool(sampler.has_xi and sampler.pipeline and ceiling)
        if not (sampler.is_exact or shares):
            raise ValueError("exact=False needs a warm-up, to fit its emulator. Leave out tune=0.")
        ess, calls = max(goal.ess, MIN_ESS), max(goal.spendable(chains), 0)
        if tune is None:
            ceiling *= SHARED_CEILING
            tune = int(min(max(ess, LEAST_TUNE), DEFAULT_TUNE) / (2 if shares else 1))
        share = TUNING_SHARE if shares else SOLE_TUNING_SHARE
        affordable = int(min(share * calls / chains / sampler.calls_per_tuning_draw, tune))
        for_warmup = WARMUP_SHARE * calls
        if not sampler.is_exact:
            for_warmup = max(calls - CALLS_FOR_AUDIT, LEAST_WARMUP_SHARE * calls)
        elif sampler.emulates:  # which is soon learnt, so the draws come first
            for_warmup = min(for_warmup, max(calls - CALLS_FOR_DRAWS, LEAST_WARMUP_SHARE * calls))
        shared_calls = max(min(for_warmup, ceiling * sampler.warming.grant), 1) if shares else 0.0
        return cls(affordable, shared_calls, ess, goal.max_calls, affordable < tune)

    def applied_to(self, sampler: Sampler, starts: list[np.ndarray]) -> Sampler:
        """Return the sampler with its pipeline made to serve chains that have these starts."""
        if sampler.pipeline is None:
            return sampler
        kept = counts_of(sampler.density.boxes)
        if not self.shared_calls:
            return replace(sampler, pipeline=replace(sampler.pipeline, kept=kept))
        others = np.unique(starts, axis=0)
        others = others[(others != starts[0]).any(axis=1)]
        own = {"other_starts": others, "ess": self.ess, "most_calls": self.shared_calls}
        return replace(sampler, pipeline=replace(sampler.pipeline, kept=kept, **own))
