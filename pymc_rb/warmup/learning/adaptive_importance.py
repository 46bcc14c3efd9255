"""Learning an independent proposal q, by rounds of importance sampling.

The first q is a Gaussian at each optimum. Each round draws from q and refits it to all points so
far. Fresh points also judge the q that drew them, and the rounds end when q stops improving.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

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
from pymc_rb.moves.learned import LearnedProposal
from pymc_rb.numerics.importance_weights import kish
from pymc_rb.stored.report import Caveat, Stage
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.learning import plausible_range
from pymc_rb.warmup.learning.axes import on_other_axes
from pymc_rb.warmup.learning.importance_sample import ImportanceSample
from pymc_rb.warmup.learning.rounds import Rounds
from pymc_rb.warmup.learning.tail_walks import walk_into_tails
from pymc_rb.warmup.modes import labels_of
from pymc_rb.warmup.pool import Asks, Pool
from pymc_rb.warmup.space import Space

# Shares of heavy-tailed draws: more while learning, since that is how tails are found.
EXPLORATORY, DEFENSIVE = 0.6, 0.15
MOST_ROUNDS = 28  # after which the user is told that learning did not settle
DRAWS_PER_MASS = 20  # effective ones for each map, from which they alone set the maps' weights
LEAST_EFFECTIVE = 25  # with fewer, a round's efficiency means nothing
EFFORT = Effort(passes=2, enough=0.01, caution=0.05)
# Other axes cost d + 1 calls for each of up to 100 gradients, so they are tried only twice.
AXES_ROUNDS = 3, 6
MERGE_ROUNDS = 1, 3  # each try costs several fits
MISSED_AMONG = 10  # draws, for each one that chains come back with
TAIL_WALKS_FROM = 0.2  # of progress; a poorer q misses too much for them to help


@dataclass
class AdaptiveImportance:
    """The maps as they are learnt. The best proposal so far is always in `findings`."""

    pool: Pool
    space: Space
    findings: Findings
    rng: np.random.Generator
    ess: float = math.inf  # that the chains will stop at

    def __post_init__(self) -> None:
        self.sample = ImportanceSample(self.pool)
        arms, arm_masses = self.findings.arms()
        modes = self.findings.modes + arms
        self.low, self.high = plausible_range.around_modes(self.space, modes)
        self._defended: tuple[Maps, LearnedProposal] | None = None
        gaussians = [gaussian_map(mode.x, mode.root) for mode in modes]
        self.maps = Maps.mixed(gaussians, np.append(self.findings.mode_masses + 1e-6, arm_masses))

    def learn(self, missed: np.ndarray | None = None) -> Asks[bool]:
        """Run rounds until there is no more to gain. Return whether they refuted the search.

        `missed` are the rows of chains' draws that an earlier proposal lacked.
        """
        self.rounds = rounds = Rounds(self.findings, self.sample, self.space.size, self.ess)
        self.findings.caveats &= ~(Caveat.UNSETTLED | Caveat.STILL_GROWING)
        try:
            if not self.sample.drawn:
                self._use_search()
            if missed is not None:
                yield from self._follow(missed)
            while not rounds.have_settled(self.maps) and rounds.count < MOST_ROUNDS:
                self.pool.stage = Stage.LEARNING
                yield from self._round()
                if rounds.refute_search(self.pool):
                    return True
        except FitFailed:
            self.findings.caveats |= Caveat.UNSETTLED
        if rounds.count == MOST_ROUNDS and not rounds.have_settled(self.maps):
            self.findings.caveats |= Caveat.UNSETTLED
            if rounds.evidence_grew(3):
                self.findings.caveats |= Caveat.STILL_GROWING
        return False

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
        if self.findings.population is not None:
            self._use_draws(np.unique(self.findings.population))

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

    def _follow(self, missed: np.ndarray) -> Asks[None]:
        """Walk on from draws that the proposal lacked, and fit to all that this shows."""
        self._use_draws(missed, MISSED_AMONG)
        if self.sample.drawn:
            self.pool.stage = Stage.LEARNING
            yield from self._walk_into_tails(self.rounds.next_size(self.maps), thorough=True)
            self._improve(refit)
            self._improve(add_if_better)
            if self.findings.proposal is not None:  # the old one must not win again
                self.findings.proposal = self._candidate()

    def _walk_into_tails(self, calls: int, thorough: bool) -> Asks[bool]:
        bare, noise = self._proposal(self.maps, 0.0), self.findings.noise_sd
        return walk_into_tails(self.pool, self.sample, bare, noise, calls, self.rng, thorough)

    def _round(self) -> Asks[None]:
        rounds, first = self.rounds, self.pool.count
        q = self._proposal(self.maps, EXPLORATORY)
        count = rounds.next_size(q.maps)
        points = q.maps.draw(self.rng, count)
        points = points[q.contains(points)]
        logp = yield points
        self.sample.add_round(q.maps, count, np.arange(first, self.pool.count))
        judged = self._candidate()
        effective = rounds.score(judged.maps, points, logp - q.maps.logpdf(points), logp, count)
        if not effective:
            return
        log_ratio = self.sample.log_weight - self.sample.log_evidence + math.log(self.sample.drawn)
        self.low, self.high = plausible_range.widened(
            self.space, self.low, self.high, self.sample.x, log_ratio
        )
        rebuilt = False
        if rounds.count in AXES_ROUNDS and (
            self._is_in_pieces() or not rounds.fits_well(self.maps)
        ):
            rebuilt = yield from self._try_other_axes()
        self._improve(refit)
        walked = False
        thorough = rounds.end_early(self.maps) or (
            rounds.follow_a_long_ridge() and rounds.fits_well(self.maps)
        )
        if thorough or (rounds.count > 1 and rounds.progress[-2] > TAIL_WALKS_FROM):
            walked = yield from self._walk_into_tails(count, thorough)
        rounds.misses_a_tail = walked
        if walked:
            self._improve(refit)
        if rounds.count in MERGE_ROUNDS:
            self._improve(merge_if_as_good)
        if rounds.count > 2 and (thorough or not rounds.fits_well(self.maps)):
            self._improve(add_if_better)
        with fitting():
            self._weigh_maps()
            if effective >= LEAST_EFFECTIVE * max(rounds.attainable, 0.3):
                rounds.is_measured = True
                self._adopt(judged, walked or rebuilt)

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

    def _adopt(self, judged: LearnedProposal, reaches_further: bool) -> None:
        """Put the q that does best on all rounds' points in the findings, if it beats a walk."""
        findings, rounds, rivals = self.findings, self.rounds, [self._candidate()]
        # A walk gives about 0.3 / d effective draws per evaluation, and more when calibrated. It
        # never changes mode, though.
        needed = min(0.6 / self.space.size, 0.1) / (1 if len(findings.modes) == 1 else 10)
        if max(rounds.efficiencies[-1], rounds.progress[-1]) < needed * rounds.attainable:
            return
        if rounds.efficiencies[-1] == max(rounds.efficiencies):
            rivals.append(judged)
        if findings.proposal is not None:
            rivals.append(findings.proposal)
        scores = self.sample.efficiencies([q.maps for q in rivals])
        best_seen = max(*rounds.efficiencies, *rounds.progress)
        findings.efficiency = min(max(scores), best_seen) / rounds.attainable
        # The rounds' points cannot show what was gained beyond them, by walks or by new axes.
        if reaches_further:
            scores[0] *= 2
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
        lifted = softmax(maps.log_weight / 4)
        log_weight = log_softmax(np.log(np.exp(maps.log_weight) + defensive * lifted))
        defended = maps._replace(log_weight=log_weight).defended(defensive)
        return LearnedProposal(defended, self.low, self.high, self._nearest(maps), 0 * self.low)

    def _nearest(self, maps: Maps) -> np.ndarray:
        return np.argmax([mode.log_density(maps.centre) for mode in self.findings.modes], axis=0)
