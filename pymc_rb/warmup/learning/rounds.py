"""Scoring the rounds of adaptive importance sampling, and deciding when they end.

Each round's fresh points give the proposal q two scores. Its *efficiency* is Kish's effective share
of its draws, which the defensive draws keep below 0.95. Its *progress* is the same share with
truncated weights, so a few points sway it less.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_rb.approximation.map_terms import base_count
from pymc_rb.approximation.triangular import Maps
from pymc_rb.model.noise import noise_penalty
from pymc_rb.numerics.importance_weights import kish, truncated
from pymc_rb.stored.report import Caveat, Stage
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.learning.importance_sample import ImportanceSample, efficiency
from pymc_rb.warmup.modes import VALLEY
from pymc_rb.warmup.pool import Pool

# Rounds end after two whose efficiency is GOOD_ENOUGH or one that is EXCELLENT, or once several
# gain less than the factor PROGRESS; but not while the log evidence rises by GROWTH.
GOOD_ENOUGH, EXCELLENT, PROGRESS, GROWTH = 0.7, 0.86, 1.05, 0.03
PATIENCE, LONG_PATIENCE = 4, 7  # rounds for a poor q; more if a few points hold its efficiency down
# So many rounds of growth show a long ridge: Rosenbrock's takes nine or more, and a funnel five at
# most. Its ends are found slowly, so the evidence must then hold for half of all the rounds.
LONG_RIDGE_ROUNDS = 7
LEAST_DRAWN = 1200  # a region of 0.3% of the mass is then likely to have been hit
USUAL_BEST = 0.8  # the efficiency that more rounds can be hoped to reach
FAILING = 0.1  # of progress; on a ridge that a restart stalled on, q does far better


@dataclass
class Rounds:
    """The scores so far. Methods that take `maps` size the next round by them."""

    findings: Findings
    sample: ImportanceSample
    size: int  # the number of coordinates
    ess: float  # that the chains will stop at
    efficiencies: list[float] = field(default_factory=list)
    progress: list[float] = field(default_factory=list)
    log_evidences: list[float] = field(default_factory=list)
    misses_a_tail: bool = False  # as the last round's walks found
    is_measured: bool = False  # whether any round has had enough effective points

    @property
    def count(self) -> int:
        """The number of rounds scored."""
        return len(self.progress)

    @property
    def attainable(self) -> float:
        """The efficiency of a perfect q, which noise in the density lowers."""
        return 1 / noise_penalty(min(self.findings.noise_sd, 2.0))

    def next_size(self, maps: Maps) -> int:
        """Return about two points per parameter; later more, as what is left to find is rarer."""
        parts, parameters = kish(maps.log_weight), base_count(self.size)
        first = max(2 * parameters + 50 * self.size**0.5, 150)
        growth = min(1.3**self.count, max(2, 600 / first))
        return int(max(first * parts**0.5, 1.5 * parameters * parts) * growth)

    def score(
        self, judged: Maps, points: np.ndarray, log_ratio: np.ndarray, logp: np.ndarray, drawn: int
    ) -> float:
        """Score some maps by a round's fresh points; return how many of those are effective."""
        effective = share = 0.0
        if (log_ratio > -np.inf).any():
            effective = kish(truncated(log_ratio))
            own = logp - judged.logpdf(points) - np.logaddexp.reduce(log_ratio) + math.log(drawn)
            share = efficiency(log_ratio, own)
            self.log_evidences.append(self.sample.log_evidence)
        self.efficiencies.append(share)
        self.progress.append(effective / drawn)
        return effective

    def fits_well(self, maps: Maps) -> bool:
        """Return whether q is good, or as good as it will get."""
        return self.efficiencies[-1] > GOOD_ENOUGH * self.attainable or self.have_settled(maps)

    def have_settled(self, maps: Maps) -> bool:
        """Return whether another round would not pay."""
        if self.follow_a_long_ridge() and self.evidence_grew(len(self.log_evidences) // 2):
            return False
        if not self.count:
            return False
        latest = self.efficiencies[-1] / self.attainable
        if self.findings.caveats & Caveat.WARM_START and latest > GOOD_ENOUGH * USUAL_BEST:
            return True  # the earlier draws have shown the tails
        if self.count < 2 or self.sample.drawn < min(LEAST_DRAWN, self.ess):
            return False
        # An independence sampler needs about 2 / efficiency - 1 draws for each effective one.
        saving = 2 * self.ess * (1 / max(latest, 1e-6) - 1 / USUAL_BEST)
        if self.ess < math.inf and saving < self.next_size(maps):
            return not self.evidence_grew(1)
        # A q that moves along a ridge fits well what it has seen, while the evidence still rises.
        if latest > EXCELLENT:
            return not self.evidence_grew(1)
        is_good = min(self.efficiencies[-2:]) / self.attainable > GOOD_ENOUGH
        return (is_good or self._are_stuck()) and not self.evidence_grew(3)

    def end_early(self, maps: Maps) -> bool:
        """Return whether this is the last round, with too few draws to have shown a thin tail.

        A chain that finds such a tail is held there, and its run then costs tens of times more.
        """
        is_warm = self.findings.caveats & Caveat.WARM_START
        return self.sample.drawn < LEAST_DRAWN and not is_warm and self.have_settled(maps)

    def follow_a_long_ridge(self) -> bool:
        """Return whether round after round has found more of the posterior."""
        if self.findings.proposal is None:
            return False  # under so poor a q, the evidence rises and falls by chance
        return bool(np.sum(np.diff(self.log_evidences) > GROWTH) >= LONG_RIDGE_ROUNDS)

    def evidence_grew(self, rounds: int) -> bool:
        """Return whether the estimated evidence is higher than so many rounds ago."""
        logs = self.log_evidences
        return len(logs) > 3 and logs[-1] > logs[-1 - rounds] + GROWTH

    def refute_search(self, pool: Pool) -> bool:
        """Return whether q is failing, and finds far more height or mass than the restarts did."""
        findings = self.findings
        if not findings.screened or findings.reason or findings.caveats & Caveat.WARM_START:
            return False  # no restarts have claimed to know the peaks
        if not findings.modes[0].regular:
            return False  # in a funnel, higher points are no surprise
        # What the restarts saw and passed over, such as a funnel's neck, had too little mass.
        passed_over = pool.logp[pool.stages == Stage.RESTARTS]
        peak = passed_over.max(initial=max(mode.logp for mode in findings.modes))
        higher = pool.logp.max() - peak > VALLEY + self.size / 2
        laplace = np.logaddexp.reduce([mode.log_mass for mode in findings.modes])
        laplace += self.size / 2 * math.log(2 * math.pi)
        # Laplace's masses are rough in many dimensions, where q also starts poorly.
        late = self.count > LONG_PATIENCE and self.is_measured
        heavier = late and self.log_evidences[-1] - laplace > VALLEY
        return bool((higher or heavier) and self.progress[-1] < FAILING)

    def _are_stuck(self) -> bool:
        """A poor q gets more rounds to improve in, as it has more to gain and noisier scores."""
        progress, efficiencies = self.progress, np.array(self.efficiencies) / self.attainable
        if max(efficiencies) > 0.6:
            patience = 2
        elif self.misses_a_tail:
            return False
        else:
            is_uneven = max(progress) > 2 * np.median(efficiencies[-3:])
            patience = LONG_PATIENCE if is_uneven else PATIENCE
        if self.count > LONG_PATIENCE and not self.is_measured:
            return True  # any progress was noise
        recent, before = progress[-patience:], progress[:-patience]
        return bool(before) and max(recent) < PROGRESS * max(before)
