"""The surrogate that is a fitted density q, learnt by rounds of importance sampling.

The first q is a Gaussian at each optimum. Each round draws from q and refits it to all points so
far. Fresh points also judge the q that drew them.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import log_softmax, softmax

from pymc_rb.approximation.map_fit import Effort
from pymc_rb.approximation.map_terms import base_count, gaussian_map
from pymc_rb.approximation.mixture_fit import (
    FitFailed,
    add_if_better,
    first_map,
    fitting,
    merge_if_as_good,
    refit,
)
from pymc_rb.approximation.points import Points
from pymc_rb.approximation.triangular import Maps
from pymc_rb.moves.learned import LearnedProposal, learned_for
from pymc_rb.numerics.importance_weights import kish, truncated
from pymc_rb.stored.report import Caveat, Stage
from pymc_rb.warmup.findings import Findings, Proposal
from pymc_rb.warmup.learning import plausible_range
from pymc_rb.warmup.learning.axes import on_other_axes
from pymc_rb.warmup.learning.importance_sample import ImportanceSample, efficiency
from pymc_rb.warmup.learning.neck import in_the_neck
from pymc_rb.warmup.learning.tail_walks import walk_into_tails
from pymc_rb.warmup.loop import LONG_PATIENCE, Rounds
from pymc_rb.warmup.modes import VALLEY, labels_of
from pymc_rb.warmup.pool import Asks, Pool
from pymc_rb.warmup.space import Space

# Shares of heavy-tailed draws: more while learning, since that is how tails are found.
EXPLORATORY, DEFENSIVE = 0.6, 0.15
GROWTH = 0.03  # rounds go on while the log evidence rises by so much
# So many rounds of growth show a long ridge: Rosenbrock's takes nine or more, and a funnel five at
# most. Its ends are found slowly, so the evidence must then hold for half of all the rounds.
LONG_RIDGE_ROUNDS = 7
LEAST_DRAWN = 1200  # a region of 0.3% of the mass is then likely to have been hit
FAILING = 0.1  # of progress; on a ridge that a restart stalled on, q does far better
DRAWS_PER_MASS = 20  # effective ones for each map, from which they alone set the maps' weights
LEAST_EFFECTIVE = 25  # with fewer, a round's efficiency means nothing
EFFORT = Effort(passes=2, enough=0.01, caution=0.05)
# Other axes cost d + 1 calls for each of up to 100 gradients, so they are tried only twice.
AXES_ROUNDS = 3, 6
MERGE_ROUNDS = 1, 3  # each try costs several fits
MISSED_AMONG = 10  # draws, for each one that chains come back with
TAIL_WALKS_FROM = 0.2  # of progress; a poorer q misses too much for them to help


class SearchRefuted(Exception):
    """The maps are failing, and have found far more height or mass than the search did."""


@dataclass
class AdaptiveImportance:
    """The maps as they are learnt. `draws` are rows of the pool that lie as the posterior does."""

    pool: Pool
    space: Space
    findings: Findings
    rng: np.random.Generator
    ess: float = math.inf  # that the chains will stop at
    draws: np.ndarray | None = None
    usual_best = 0.8

    def __post_init__(self) -> None:
        self.sample = ImportanceSample(self.pool)
        arms, arm_masses = self.findings.arms()
        self._mapped = modes = self.findings.modes + arms
        self.low, self.high = plausible_range.around_modes(self.space, modes)
        self.proposal: Proposal | None = None
        self._best: LearnedProposal | None = None
        self._defended: tuple[Maps, LearnedProposal] | None = None
        self._log_evidences: list[float] = []
        self._fits_roughly = False
        gaussians = [gaussian_map(mode.x, mode.root) for mode in modes]
        self.maps = Maps.mixed(gaussians, np.append(self.findings.mode_masses + 1e-6, arm_masses))
        with suppress(FitFailed):
            self._use_search()

    @property
    def next_size(self) -> int:
        """About two points per parameter; later more, as what is left to find is rarer."""
        parts, parameters = kish(self.maps.log_weight), base_count(self.space.size)
        first = max(2 * parameters + 50 * self.space.size**0.5, 150)
        growth = min(1.3 ** len(self._log_evidences), max(2, 600 / first))
        return int(max(first * parts**0.5, 1.5 * parameters * parts) * growth)

    @property
    def quiet_rounds(self) -> int:
        """Half of all so far, on a long ridge."""
        return len(self._log_evidences) // 2 if self._follows_a_long_ridge else 1

    def may_lack_mass(self, rounds_back: int) -> bool:
        """A q that moves along a ridge fits well what it has seen, while the evidence rises."""
        if len(self._neck()):
            return True
        logs = self._log_evidences
        if len(logs) > 3 and logs[-1] > logs[-1 - rounds_back] + GROWTH:
            return True
        is_early = len(logs) < 2 or self.sample.drawn < min(LEAST_DRAWN, self.ess)
        return is_early and not self._is_warm  # earlier draws have shown the tails

    def _neck(self) -> np.ndarray:
        """Return the search's rows in a neck that the best q misses, once q fits the rest."""
        if self._best is None or not self._fits_roughly:
            return np.zeros(0, int)
        return in_the_neck(self.pool, self.sample, self._best.maps, self.findings.noise_sd)

    @property
    def _is_warm(self) -> bool:
        return bool(self.findings.caveats & Caveat.WARM_START)

    @property
    def _follows_a_long_ridge(self) -> bool:
        """Under a q that is too poor to use, the evidence rises and falls by chance."""
        rises = np.sum(np.diff(self._log_evidences) > GROWTH)
        return self.proposal is not None and bool(rises >= LONG_RIDGE_ROUNDS)

    def _use_search(self) -> None:
        """Let the fits use what the search paid for near the posterior."""
        x, logp, size, parts = self.pool.x, self.pool.logp, self.space.size, self.maps.parts()
        for index, mode in enumerate(self.findings.modes):
            if mode.particles is not None:
                parts[index] = self._fitted_to(mode.particles)
                continue
            from_typical = np.abs(logp - mode.logp + size / 2)  # a draw is d / 2 below the top
            rows = np.flatnonzero(from_typical < size / 2 + 3 * size**0.5 + 2)
            rows = rows[mode.is_near(x[rows])]
            rows = rows[:: len(rows) // (2 * base_count(size)) + 1]
            self.sample.add_others(rows, logp[rows] + math.log(len(rows) + 1), searched=True)
        self.maps = Maps.mixed(parts, np.exp(self.maps.log_weight))
        if (predicted := self.findings.predicted) is not None and len(predicted):
            self.sample.predicted, x, logp = predicted, predicted[:, :-1], predicted[:, -1]
            with fitting():
                effort = EFFORT._replace(passes=4, caution=1)
                self.maps = refit(self.maps, Points.weighted(x, logp, logp, 0), effort)
        if self.draws is not None:
            self._use_draws(np.unique(self.draws))

    def _fitted_to(self, particles: np.ndarray) -> Maps:
        x, logp = self.pool.x[particles], self.pool.logp[particles]
        per_parameter = len(np.unique(particles)) / base_count(self.space.size)
        effort = EFFORT._replace(passes=2 if per_parameter > 3 else 0, caution=1)
        with fitting():
            return first_map(Points.weighted(x, logp, logp, 0), effort, per_parameter > 1)

    def _use_draws(self, rows: np.ndarray, among: float = 1) -> None:
        """Let the fits use distinct draws of the posterior, picked from `among` times as many."""
        self.sample.add_others(rows, self.pool.logp[rows] + math.log(among * len(rows)))
        self.low, self.high = plausible_range.widened(
            self.space, self.low, self.high, self.pool.x[rows], np.zeros(len(rows))
        )

    def take_in(self, rows: np.ndarray) -> Asks[None]:
        """Walk on from draws that the proposal lacked, and fit to all that this shows."""
        self._use_draws(rows, MISSED_AMONG)
        self._log_evidences = []
        if self.sample.drawn:
            yield from self._walk_into_tails(self.next_size, self._neck(), thorough=True)
            self._improve(refit)
            self._improve(add_if_better)
        self._add_new_optima()
        if self.proposal is not None:  # the old one must not win again
            self._offer(self._candidate(), self.proposal.efficiency)

    def _add_new_optima(self) -> None:
        """Give a Gaussian to each that the search has found since the maps were begun."""
        new = [mode for mode in self.findings.modes_and_arms() if mode not in self._mapped]
        shares = np.exp([min(mode.log_mass - self.findings.modes[0].log_mass, 0) for mode in new])
        parts = self.maps.parts() + [gaussian_map(mode.x, mode.root) for mode in new]
        self.maps = Maps.mixed(parts, np.append(np.exp(self.maps.log_weight), shares))
        low, high = plausible_range.around_modes(self.space, new)
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        self._mapped = self._mapped + new

    def _walk_into_tails(self, calls: int, neck: np.ndarray, thorough: bool) -> Asks[bool]:
        bare, noise = self._proposal(self.maps, 0.0), self.findings.noise_sd
        return walk_into_tails(self.pool, self.sample, bare, noise, calls, self.rng, thorough, neck)

    def round(self, rounds: Rounds) -> Asks[None]:
        """Draw from q, score it, and improve it."""
        self.pool.stage, first, count = Stage.LEARNING, self.pool.count, self.next_size
        q = self._proposal(self.maps, EXPLORATORY)
        points = q.maps.draw(self.rng, count)
        points = points[q.contains(points)]
        logp = yield points
        self.sample.add_round(q.maps, count, np.arange(first, self.pool.count))
        judged, log_ratio = self._candidate(), logp - q.maps.logpdf(points)
        if not (effective := kish(truncated(log_ratio))):
            return rounds.add(0.0, 0.0)
        own = logp - judged.maps.logpdf(points) - np.logaddexp.reduce(log_ratio) + math.log(count)
        rounds.add(efficiency(log_ratio, own), effective / count, rounds.found_more)
        self._fits_roughly |= rounds.progress[-1] > TAIL_WALKS_FROM
        self._log_evidences.append(self.sample.log_evidence)
        log_ratio = self.sample.log_weight - self.sample.log_evidence + math.log(self.sample.drawn)
        self.low, self.high = plausible_range.widened(
            self.space, self.low, self.high, self.sample.x, log_ratio
        )
        reaches_further = yield from self._learn(rounds, count)
        with suppress(FitFailed), fitting():
            self._weigh_maps()
            if effective >= LEAST_EFFECTIVE * max(rounds.attainable, 0.3):
                rounds.is_measured = True
                self._adopt(rounds, judged, reaches_further)
        if rounds.progress[-1] < FAILING and self._refutes_search(rounds):
            raise SearchRefuted

    def _learn(self, rounds: Rounds, calls: int) -> Asks[bool]:
        """Refit, and look for what q lacks. Return whether q may now reach beyond its draws."""
        rebuilt = False
        if rounds.count in AXES_ROUNDS and (self._is_in_pieces() or not rounds.fit_well(self)):
            rebuilt = yield from self._try_other_axes()
        self._improve(refit)
        neck = self._neck()
        thorough = self._ends_early(rounds) or len(neck) > 0
        thorough |= self._follows_a_long_ridge and rounds.fit_well(self)
        walks = thorough or (rounds.count > 1 and rounds.progress[-2] > TAIL_WALKS_FROM)
        rounds.found_more = walks and (yield from self._walk_into_tails(calls, neck, thorough))
        if rounds.found_more:
            self._improve(refit)
        if rounds.count in MERGE_ROUNDS:
            self._improve(merge_if_as_good)
        if rounds.count > 2 and (thorough or not rounds.fit_well(self)):
            self._improve(add_if_better)
        return rebuilt or rounds.found_more

    def _ends_early(self, rounds: Rounds) -> bool:
        """Return whether this is the last round, with too few draws to have shown a thin tail.

        A chain that finds such a tail is held there, and its run then costs tens of times more.
        """
        return self.sample.drawn < LEAST_DRAWN and not self._is_warm and rounds.have_settled(self)

    def _refutes_search(self, rounds: Rounds) -> bool:
        findings, pool, size = self.findings, self.pool, self.space.size
        if not findings.screened or findings.reason or self._is_warm:
            return False  # no restarts have claimed to know the peaks
        if not findings.modes[0].regular:
            return False  # in a funnel, higher points are no surprise
        # What the restarts saw and passed over, such as a funnel's neck, had too little mass.
        passed_over = pool.logp[pool.stages == Stage.RESTARTS]
        peak = passed_over.max(initial=max(mode.logp for mode in findings.modes))
        laplace = np.logaddexp.reduce([mode.log_mass for mode in findings.modes])
        laplace += size / 2 * math.log(2 * math.pi)
        # Laplace's masses are rough in many dimensions, where q also starts poorly.
        is_late = rounds.count > LONG_PATIENCE and rounds.is_measured
        is_heavier = is_late and self._log_evidences[-1] - laplace > VALLEY
        return bool(is_heavier or pool.logp.max() - peak > VALLEY + size / 2)

    def _improve(self, fit: Callable[[Maps, Points, Effort], Maps]) -> None:
        """A fit that breaks down leaves the maps as they were, for the next round to try again."""
        with suppress(FitFailed), fitting():
            self.maps = fit(self.maps, self._points(), EFFORT)

    def _points(self) -> Points:
        parameters = len(self.maps.terms) + self.maps.shape.size
        return self.sample.points(
            max(2.0 * parameters, min(4.0 * parameters, self.sample.drawn / 3))
        )

    def _is_in_pieces(self) -> bool:
        """Several maps along one curved ridge fit what was seen of it, and nothing beyond."""
        return len(self.maps.log_weight) > len(set(labels_of(self.findings.modes)))

    def _try_other_axes(self) -> Asks[bool]:
        """Build the heaviest modes' maps anew on axes of their own. Return whether that paid."""
        if self.space.size == 1 or not self.findings.has_slopes(self.space):
            return False
        labels = labels_of(self.findings.modes)[self._nearest(self.maps)]
        self.maps, rebuilt = yield from on_other_axes(
            self.maps, labels, self._points(), EFFORT, self.rng
        )
        return rebuilt

    def _weigh_maps(self) -> None:
        """Set the maps' weights by the draws."""
        if len(self.maps.log_weight) > 1:  # the fit's weights are truncated, and not all are draws
            shares = np.exp(
                self.maps.log_shares(self.sample.x) + log_softmax(self.sample.truncated)
            )
            measured = min(kish(self.sample.truncated) / (DRAWS_PER_MASS * len(shares)), 0.99)
            masses = measured * shares.sum(axis=1) + (1 - measured) * np.exp(self.maps.log_weight)
            self.maps = self.maps._replace(log_weight=np.log(masses))

    def _adopt(self, rounds: Rounds, judged: LearnedProposal, reaches_further: bool) -> None:
        """Offer the q that does best on all rounds' points, if it beats a walk."""
        rivals = [self._candidate()]
        # A walk gives about 0.3 / d effective draws per evaluation, and more when calibrated. It
        # never changes mode, though.
        needed = min(0.6 / self.space.size, 0.1) / (1 if len(self.findings.modes) == 1 else 10)
        if max(rounds.efficiencies[-1], rounds.progress[-1]) < needed * rounds.attainable:
            return
        if rounds.efficiencies[-1] == max(rounds.efficiencies):
            rivals.append(judged)
        if self._best is not None:
            rivals.append(self._best)
        scores = self.sample.efficiencies([q.maps for q in rivals])
        best_score = min(max(scores), max(*rounds.efficiencies, *rounds.progress))
        # The rounds' points cannot show what was gained beyond them, by walks or by new axes.
        if reaches_further:
            scores[0] *= 2
        self._offer(rivals[int(np.argmax(scores))], best_score / rounds.attainable)

    def _offer(self, q: LearnedProposal, efficiency: float) -> None:
        self._best = q._replace(low=self.low, high=self.high, turn=self.pool.turn)
        labels = labels_of(self.findings.modes)[self._nearest(self.maps)]
        masses = np.bincount(labels, np.exp(self.maps.log_weight))
        starts = (self.sample.rows, self.sample.log_weight)
        self.proposal = Proposal(efficiency, masses, starts, partial(learned_for, self._best))

    def _candidate(self) -> LearnedProposal:
        """Return the present maps as a chain would use them; the same object until they change."""
        if self._defended is None or self._defended[0] is not self.maps:
            self._defended = self.maps, self._proposal(self.maps, DEFENSIVE)
        return self._defended[1]

    def _proposal(self, maps: Maps, defensive: float) -> LearnedProposal:
        """Return the maps with heavy tails, and with light modes given more than their mass."""
        lifted = softmax(maps.log_weight / 4)
        log_weight = log_softmax(np.log(np.exp(maps.log_weight) + defensive * lifted))
        defended = maps._replace(log_weight=log_weight).defended(defensive)
        return LearnedProposal(defended, self.low, self.high, self._nearest(maps), 0 * self.low)

    def _nearest(self, maps: Maps) -> np.ndarray:
        return np.argmax([mode.log_density(maps.centre) for mode in self.findings.modes], axis=0)
