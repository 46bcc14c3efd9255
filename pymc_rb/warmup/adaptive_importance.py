"""Learning an independent proposal q, by rounds of importance sampling.

The first q is a Gaussian at each optimum. Each round draws from q and refits it to all points so
far. Fresh points also judge the q that drew them, and the rounds end when q stops improving.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pymc_rb.approximation.importance_weights import kish, normalised, truncated
from pymc_rb.approximation.map_fit import Effort
from pymc_rb.approximation.map_terms import base_count, gaussian_map
from pymc_rb.approximation.mixture_fit import (
    FitFailed,
    add_if_better,
    first_map,
    fitting,
    is_worth_taking,
    merge_if_as_good,
    on_best_axes,
    refit,
)
from pymc_rb.approximation.points import Points
from pymc_rb.approximation.triangular import Maps
from pymc_rb.model.noise import ROUGH_NOISE, noise_penalty
from pymc_rb.moves.learned import LearnedProposal
from pymc_rb.report import Limit, Stage
from pymc_rb.warmup import tame_range
from pymc_rb.warmup.axes import promising_axes
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.importance_sample import ImportanceSample, efficiency
from pymc_rb.warmup.modes import VALLEY, labels_of
from pymc_rb.warmup.pool import Asks, Pool
from pymc_rb.warmup.space import Space
from pymc_rb.warmup.tail_walks import walk_into_tails

# Shares of heavy-tailed draws: more while learning, since that is how tails are found.
EXPLORATORY, DEFENSIVE = 0.6, 0.15
# Efficiency is Kish's effective share of q's draws. The defensive draws keep it below 0.95.
# Rounds end after two that are GOOD_ENOUGH or one that is EXCELLENT, or once several gain less than
# the factor PROGRESS; but not while the log evidence rises by GROWTH.
GOOD_ENOUGH, EXCELLENT, PROGRESS, GROWTH, MOST_ROUNDS = 0.7, 0.86, 1.05, 0.03, 28
PATIENCE, LONG_PATIENCE = 4, 7  # rounds for a poor q; more if a few points hold its efficiency down
# So many rounds of growth show a long ridge: Rosenbrock's takes nine or more, and a funnel five at
# most. Its ends are found slowly, so the evidence must then hold for half of all the rounds.
CREEPING_ROUNDS = 7
DRAWS_PER_MASS = 20  # effective ones for each map, from which they alone set the maps' weights
LEAST_DRAWN = 1200  # a region of 0.3% of the mass is then likely to have been hit
USUAL_BEST = 0.8  # the efficiency that more rounds can be hoped to reach
LEAST_EFFECTIVE = 25  # with fewer, a round's efficiency means nothing
EFFORT = Effort(passes=2, enough=0.01, caution=0.05)
# Other axes cost d + 1 calls for each of up to 100 gradients, so they are tried only twice.
AXES_ROUNDS, LEAST_MASS_FOR_AXES, AXES_EFFORT = (3, 6), 0.3, EFFORT._replace(passes=4, caution=0.3)
MERGE_ROUNDS = 1, 3  # each try costs several fits
TAIL_WALKS_FROM = 0.2  # of progress; a poorer q misses too much for them to help
FAILING = 0.1  # of progress; on a ridge that a restart stalled on, q does far better


@dataclass
class AdaptiveImportance:
    """The rounds so far. The best proposal among them is always in `findings`."""

    pool: Pool
    space: Space
    findings: Findings
    rng: np.random.Generator
    ess: float = math.inf  # that the chains will stop at
    efficiencies: list[float] = field(default_factory=list)
    progress: list[float] = field(default_factory=list)  # the same, less swayed by a few points
    evidences: list[float] = field(default_factory=list)
    misses_a_tail: bool = False  # as the last round's walks found
    is_measured: bool = False  # whether any round has had enough effective points

    def __post_init__(self) -> None:
        self.sample, (arms, arm_masses) = ImportanceSample(self.pool), self.findings.arms()
        modes = self.findings.modes + arms
        self.low, self.high = tame_range.around_modes(self.space, modes)
        self._defended: tuple[Maps, LearnedProposal] | None = None
        self.attainable = 1 / noise_penalty(min(self.findings.noise_sd, 2.0))
        gaussians = [gaussian_map(mode.x, mode.root) for mode in modes]
        self.maps = Maps.mixed(gaussians, np.append(self.findings.mode_masses + 1e-6, arm_masses))

    def learn(self) -> Asks[bool]:
        """Run rounds until there is no more to gain. Return whether they refuted the search."""
        try:
            self._use_search()
            while not self._has_settled() and len(self.progress) < MOST_ROUNDS:
                self.pool.stage = Stage.LEARNING
                yield from self._round()
                if self._refutes_search():
                    return True
        except FitFailed:
            self.findings.limits |= Limit.UNSETTLED
        if len(self.progress) == MOST_ROUNDS and not self._has_settled():
            self.findings.limits |= Limit.UNSETTLED | Limit.STILL_GROWING * self._has_grown(3)
        return False

    def _use_search(self) -> None:
        """Let the fits use what the search paid for near the posterior."""
        x, logp, size, parts = self.pool.x, self.pool.logp, self.space.size, self.maps.parts()
        for index, mode in enumerate(self.findings.modes):
            if mode.particles is not None:
                parts[index] = self._fitted_to(mode.particles)
                continue
            rows = np.flatnonzero(
                np.abs(logp - mode.logp + size / 2) < size / 2 + 3 * size**0.5 + 2
            )
            rows = rows[mode.is_near(x[rows])]
            rows = rows[:: len(rows) // (2 * base_count(size)) + 1]
            self.sample.add_others(rows, logp[rows] + math.log(len(rows) + 1), searched=True)
        self.maps = Maps.mixed(parts, np.exp(self.maps.log_weight))
        if (predicted := self.findings.predicted) is not None and len(predicted):
            self.sample.predicted, x, logp = predicted, predicted[:, :-1], predicted[:, -1]
            with fitting():
                effort = EFFORT._replace(passes=4, caution=1)
                self.maps = refit(self.maps, Points.weighted(x, logp, logp, 0), effort)
        if self.findings.population is not None:
            self._use_population(self.findings.population)

    def _fitted_to(self, particles: np.ndarray) -> Maps:
        x, logp = self.pool.x[particles], self.pool.logp[particles]
        per_parameter = len(np.unique(particles)) / base_count(self.space.size)
        effort = EFFORT._replace(passes=2 * (per_parameter > 3), caution=1)
        with fitting():
            return first_map(Points.weighted(x, logp, logp, 0), effort, per_parameter > 1)

    def _use_population(self, rows: np.ndarray) -> None:
        x, rows = self.pool.x[rows], np.unique(rows)
        self.sample.add_others(rows, self.pool.logp[rows] + math.log(len(rows)))
        self.low, self.high = tame_range.widened(
            self.space, self.low, self.high, x, np.zeros(len(x))
        )

    def _round(self) -> Asks[None]:
        q, first = self._proposal(self.maps, EXPLORATORY), self.pool.count
        count = self._round_size(kish(q.maps.log_weight))
        points = q.maps.draw(self.rng, count)
        points = points[q.contains(points)]
        logp = yield points
        self.sample.add_round(q.maps, count, np.arange(first, self.pool.count))
        judged = self._candidate()
        effective = self._judge(judged.maps, points, logp - q.maps.logpdf(points), logp, count)
        if not effective:
            return
        self.evidences.append(self.sample.log_evidence)
        log_ratio = self.sample.log_weight - self.sample.log_evidence + math.log(self.sample.drawn)
        self.low, self.high = tame_range.widened(
            self.space, self.low, self.high, self.sample.x, log_ratio
        )
        rebuilt = False
        if len(self.progress) in AXES_ROUNDS and (self._is_in_pieces() or not self._is_good()):
            rebuilt = yield from self._try_other_axes()
        self._improve(refit)
        walked, thorough = False, self._ends_early() or (self._has_crept() and self._is_good())
        if thorough or (len(self.progress) > 1 and self.progress[-2] > TAIL_WALKS_FROM):
            bare, noise = self._proposal(self.maps, 0.0), self.findings.noise_sd
            walked = yield from walk_into_tails(
                self.pool, self.sample, bare, noise, count, self.rng, thorough
            )
        self.misses_a_tail = walked
        if walked:
            self._improve(refit)
        if len(self.progress) in MERGE_ROUNDS:
            self._improve(merge_if_as_good)
        if len(self.progress) > 2 and (thorough or not self._is_good()):
            self._improve(add_if_better)
        with fitting():
            self._weigh_maps()
            if effective >= LEAST_EFFECTIVE * max(self.attainable, 0.3):
                self.is_measured = True
                self._adopt(judged, walked or rebuilt)

    def _improve(self, fit: Callable[[Maps, Points, Effort], Maps]) -> None:
        """A fit that breaks down leaves the maps as they were, for the next round to try again."""
        with suppress(FitFailed), fitting():
            self.maps = fit(self.maps, self._points(), EFFORT)

    def _round_size(self, count: float) -> int:
        """About two points per parameter of `count` maps; later more, as what is left is rarer."""
        size = self.space.size
        first = max(2 * base_count(size) + 50 * size**0.5, 150)
        growth = min(1.3 ** len(self.progress), max(2, 600 / first))
        return int(max(first * count**0.5, 1.5 * base_count(size) * count) * growth)

    def _judge(
        self, judged: Maps, points: np.ndarray, log_ratio: np.ndarray, logp: np.ndarray, count: int
    ) -> float:
        """Score the maps that drew a round by its fresh points; return how many are effective."""
        effective = share = 0.0
        if (log_ratio > -np.inf).any():
            effective = kish(truncated(log_ratio))
            own = logp - judged.logpdf(points) - np.logaddexp.reduce(log_ratio) + math.log(count)
            share = efficiency(log_ratio, own)
        self.efficiencies.append(share)
        self.progress.append(effective / count)
        return effective

    def _points(self) -> Points:
        parameters = len(self.maps.terms) + self.maps.shape.size
        return self.sample.points(
            max(2.0 * parameters, min(4.0 * parameters, self.sample.drawn / 3))
        )

    def _is_good(self) -> bool:
        return self.efficiencies[-1] > GOOD_ENOUGH * self.attainable or self._has_settled()

    def _is_in_pieces(self) -> bool:
        """Several maps along one curved ridge fit what was seen of it, and nothing beyond."""
        return len(self.maps.log_weight) > len(set(labels_of(self.findings.modes)))

    def _try_other_axes(self) -> Asks[bool]:
        """Build the heaviest modes' maps anew on axes of their own. Return whether that paid."""
        has_slopes = not (self.space.prior.whole.any() or self.findings.noise_sd > ROUGH_NOISE)
        if self.space.size == 1 or not has_slopes:
            return False
        points, parts, masses = self._points(), self.maps.parts(), np.exp(self.maps.log_weight)
        labels, shares = (
            labels_of(self.findings.modes)[self._nearest(self.maps)],
            self.maps.log_shares(points.x),
        )
        kept, rebuilt = list[tuple[Maps, float]](), False
        for label in np.unique(labels):
            own = np.flatnonzero(labels == label)
            group = [(parts[k], masses[k]) for k in own]
            if (mass := masses[own].sum()) > LEAST_MASS_FOR_AXES:
                share = points.share(np.logaddexp.reduce(shares[own], axis=0))
                choices = yield from promising_axes(share, self.rng)
                old = Maps.mixed([parts[k] for k in own], masses[own])
                with suppress(FitFailed), fitting():
                    old = refit(old, share, EFFORT)
                    new = on_best_axes(share, AXES_EFFORT, choices) if choices else old
                    if is_worth_taking(new, old, share):
                        old, rebuilt = new, True
                group = list(zip(old.parts(), mass * np.exp(old.log_weight), strict=True))
            kept += group
        self.maps = Maps.mixed([part for part, _ in kept], np.array([mass for _, mass in kept]))
        return rebuilt

    def _weigh_maps(self) -> None:
        """Set the maps' weights by the draws."""
        if len(self.maps.log_weight) > 1:  # the fit's weights are truncated, and not all are draws
            shares = np.exp(self.maps.log_shares(self.sample.x) + normalised(self.sample.truncated))
            measured = min(kish(self.sample.truncated) / (DRAWS_PER_MASS * len(shares)), 0.99)
            masses = measured * shares.sum(axis=1) + (1 - measured) * np.exp(self.maps.log_weight)
            self.maps = self.maps._replace(log_weight=np.log(masses))

    def _adopt(self, judged: LearnedProposal, reaches_further: bool) -> None:
        """Put the q that does best on all rounds' points in the findings, if it beats a walk."""
        findings, rivals = self.findings, [self._candidate()]
        # A walk gives about 0.3 / d effective draws per evaluation, and more when calibrated. It
        # never changes mode, though.
        needed = min(0.6 / self.space.size, 0.1) / (1 if len(findings.modes) == 1 else 10)
        if max(self.efficiencies[-1], self.progress[-1]) < needed * self.attainable:
            return
        rivals += [judged] * (self.efficiencies[-1] == max(self.efficiencies))
        rivals += [findings.proposal] if findings.proposal else []
        scores = self.sample.efficiencies([q.maps for q in rivals])
        findings.efficiency = (
            min(max(scores), max(*self.efficiencies, *self.progress)) / self.attainable
        )
        # The rounds' points cannot show what was gained beyond them, by walks or by new axes.
        scores[0] *= 1 + reaches_further
        findings.proposal = rivals[int(np.argmax(scores))]._replace(low=self.low, high=self.high)
        findings.masses = np.bincount(
            self._nearest(self.maps), np.exp(self.maps.log_weight), len(findings.modes)
        )
        findings.starts = self.sample.rows, self.sample.log_weight

    def _candidate(self) -> LearnedProposal:
        """Return the present maps as a chain would use them; the same object until they change."""
        if self._defended is None or self._defended[0] is not self.maps:
            self._defended = self.maps, self._proposal(self.maps, DEFENSIVE)
        return self._defended[1]

    def _proposal(self, maps: Maps, defensive: float) -> LearnedProposal:
        """Return the maps with heavy tails, and with light modes given more than their mass."""
        lifted = np.exp(normalised(maps.log_weight / 4))
        log_weight = normalised(np.log(np.exp(maps.log_weight) + defensive * lifted))
        defended = maps._replace(log_weight=log_weight).defended(defensive)
        return LearnedProposal(defended, self.low, self.high, self._nearest(maps), 0 * self.low)

    def _nearest(self, maps: Maps) -> np.ndarray:
        return np.argmax([mode.log_density(maps.centre) for mode in self.findings.modes], axis=0)

    def _refutes_search(self) -> bool:
        """Return whether q is failing, and finds far more height or mass than the restarts did."""
        findings = self.findings
        if not findings.screened or findings.reason or findings.limits & Limit.WARM_START:
            return False  # no restarts have claimed to know the peaks
        if not findings.modes[0].regular:
            return False  # in a funnel, higher points are no surprise
        # What the restarts saw and passed over, such as a funnel's neck, had too little mass.
        passed_over = self.pool.logp[self.pool.stages == Stage.RESTARTS]
        peak = passed_over.max(initial=max(mode.logp for mode in findings.modes))
        size = self.space.size
        higher = self.pool.logp.max() - peak > VALLEY + size / 2
        laplace = np.logaddexp.reduce([mode.log_mass for mode in findings.modes])
        laplace += size / 2 * math.log(2 * math.pi)
        # Laplace's masses are rough in many dimensions, where q also starts poorly.
        late = len(self.progress) > LONG_PATIENCE and self.is_measured
        heavier = late and self.evidences[-1] - laplace > VALLEY
        return bool((higher or heavier) and self.progress[-1] < FAILING)

    def _ends_early(self) -> bool:
        """Return whether this is the last round, with too few draws to have shown a thin tail.

        A chain that finds such a tail is held there, and its run then costs tens of times more.
        """
        is_warm = self.findings.limits & Limit.WARM_START
        return self.sample.drawn < LEAST_DRAWN and not is_warm and self._has_settled()

    def _has_crept(self) -> bool:
        if self.findings.proposal is None:
            return False  # under so poor a q, the evidence rises and falls by chance
        return bool(np.sum(np.diff(self.evidences) > GROWTH) >= CREEPING_ROUNDS)

    def _has_settled(self) -> bool:
        if self._has_crept() and self._has_grown(len(self.evidences) // 2):
            return False
        seen, efficiencies = self.progress, np.array(self.efficiencies) / self.attainable
        if (
            seen
            and self.findings.limits & Limit.WARM_START
            and efficiencies[-1] > GOOD_ENOUGH * USUAL_BEST
        ):
            return True  # the earlier draws have shown the tails
        if len(seen) < 2 or self.sample.drawn < min(LEAST_DRAWN, self.ess):
            return False
        # An independence sampler needs about 2 / efficiency - 1 draws for each effective one.
        saving = 2 * self.ess * (1 / max(efficiencies[-1], 1e-6) - 1 / USUAL_BEST)
        if self.ess < math.inf and saving < self._round_size(kish(self.maps.log_weight)):
            return not self._has_grown(1)
        # A poor q has more to gain, and a noisier measure.
        fair = max(efficiencies) > 0.6
        is_uneven = max(seen) > 2 * np.median(efficiencies[-3:])
        patience = 2 if fair else LONG_PATIENCE if is_uneven else PATIENCE
        stuck = len(seen) > patience and max(seen[-patience:]) < PROGRESS * max(seen[:-patience])
        stuck |= len(seen) > LONG_PATIENCE and not self.is_measured  # any progress was noise
        good = min(efficiencies[-2:]) > GOOD_ENOUGH or efficiencies[-1] > EXCELLENT
        settled = good or (stuck and (fair or not self.misses_a_tail))
        # A q that creeps along a ridge fits well what it has seen, while the evidence still rises.
        lag = 1 if efficiencies[-1] > EXCELLENT else 3
        return settled and not self._has_grown(lag)

    def _has_grown(self, rounds: int) -> bool:
        evidences = self.evidences
        return len(evidences) > 3 and evidences[-1] > evidences[-1 - rounds] + GROWTH
