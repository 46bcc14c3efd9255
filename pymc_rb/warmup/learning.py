"""Learning an independent proposal q, by rounds of importance sampling.

The climbers walk for a while, and a first map is fitted in each mode. Each round then draws
from q, weights all points so far against the mixture of all the q's so far, and refits. Fresh
points also judge the q that drew them, and scouts follow what it misses. The rounds end when q
stops improving. If it is then not worth more than the walk, the climbers walk twice as far and it
all starts again.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_rb.approximation.map_fit import Effort, base_count
from pymc_rb.approximation.mixture_fit import (
    FitFailed,
    first_map,
    fitting,
    merge_if_as_good,
    refit,
    split_if_better,
)
from pymc_rb.approximation.points import Points, kish, normalised
from pymc_rb.approximation.triangular import Maps
from pymc_rb.chain.sampler import Sampler
from pymc_rb.chain.state import Chain
from pymc_rb.moves.learned import Learned
from pymc_rb.moves.walk_tuning import reshaped, rounded_logp
from pymc_rb.warmup.scouts import Evaluated, scout

# Shares of heavy-tailed draws: more while learning, since that is how tails are found.
SCOUTING, DEFENSIVE = 0.6, 0.15
# Efficiency is Kish's effective share of q's draws. The defensive draws keep it below 0.95.
GOOD_ENOUGH, EXCELLENT, PROGRESS, MOST_ROUNDS = 0.7, 0.86, 1.05, 16
SCOUTED = 1200  # a region of 0.3% of the mass is then likely to have been hit
LEAST_EFFECTIVE = 25  # with fewer, a round's efficiency means nothing
WALK_SHARES = {0.15: 0.25, 0.6: 0.1, 0.9: 0.06}  # by efficiency: the walk reaches what q misses
EFFORT = Effort(passes=2, enough=0.01, caution=0.05)
MERGE_ROUNDS, SPLIT_ROUNDS = (1, 3), (4, 7)  # each try costs several fits
MOVES_PER_PIECE = 200
SCOUTS_FROM = 0.2  # of progress; a poorer q misses too much for scouts to help


@dataclass
class Learning(DataClassState):
    """The climbers with their trails, and the points and proposals of the rounds."""

    climbers: list[Chain]
    trails: list[list[np.ndarray]]  # rows of a point and its log density
    wanted: int  # moves of each climber before the rounds
    modes: int = 0  # that one map could not cover
    maps: Maps | None = None
    rounds: list[Maps] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    efficiencies: list[float] = field(default_factory=list)
    progress: list[float] = field(default_factory=list)  # the same, less swayed by a few points
    points: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the rounds' come last
    exact_logp: np.ndarray = field(default_factory=lambda: np.zeros(0))
    log_sampling: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def begin(cls, climbers: list[Chain]) -> "Learning":
        """Start from a climber in each mode."""
        return cls(climbers, [[] for _ in climbers], max(3 * base_count(len(climbers[0].x)), 100))

    @property
    def logp(self) -> np.ndarray:
        """The points' log densities, less the last bits, which differ between compilations."""
        return rounded_logp(self.exact_logp)

    @property
    def _drawn(self) -> slice:
        return slice(-sum(self.counts), None)

    def work(self, sampler: Sampler, chain: Chain, rng: np.random.Generator) -> bool:
        """Do a piece of the learning, and leave the best so far in `chain`; return if done."""
        if self.maps is None and sum(map(len, self.trails[0])) < self.wanted:
            self._walk(sampler, chain)
            return False
        try:
            if self.maps is None:
                with fitting():
                    self._fit_trails()
            self._draw_round(sampler, chain, rng)
            scouted = self._scout(sampler, chain, rng)
            with fitting():
                self._learn_from_round(chain, scouted, rng)
        except FitFailed:
            self._start_again()
            return False
        if not self._stalled():
            return False
        if chain.learned is None:
            self._start_again()
        return chain.learned is not None

    def _walk(self, sampler: Sampler, chain: Chain) -> None:
        for climber in self.climbers:
            climber.noise.sd = chain.noise.sd
        moves = min(MOVES_PER_PIECE, self.wanted - sum(map(len, self.trails[0])))
        pieces = sampler.density.map(partial(_walk, sampler, moves), self.climbers)
        for climber, trail, piece in zip(self.climbers, self.trails, pieces, strict=True):
            chain.absorb(climber)
            trail.append(piece)
        if chain.learned is None:
            chain.stand_with(self.climbers[0])

    def _fit_trails(self) -> None:
        parts, kept = [], []
        for trail in self.trails:
            rows = np.concatenate(trail)
            rows = rows[len(rows) // 4 :]
            rows = rows[np.isfinite(rows[:, -1])]
            if len(rows) < 2 * rows.shape[1]:
                continue
            # A walk's points are spread about like the posterior, down to some depth.
            logp, depth = rows[:, -1], np.quantile(rows[:, -1], 0.6)
            least = 2.0 * base_count(rows.shape[1] - 1)
            points = Points.weighted(rows[:, :-1], logp, np.maximum(logp, depth), least)
            parts.append(first_map(points, EFFORT._replace(passes=0)))
            kept.append(rows[logp >= depth][:: max(len(rows) // int(4 * least), 1)])
        if not parts:
            raise FitFailed
        self.maps, rows = Maps.mixed(parts, np.ones(len(parts))), np.concatenate(kept)
        self.points, self.exact_logp = rows[:, :-1], rows[:, -1]
        self.log_sampling = np.full(len(rows), -np.inf)

    def _draw_round(self, sampler: Sampler, chain: Chain, rng: np.random.Generator) -> None:
        assert self.maps is not None
        q = _defended(self.maps, SCOUTING)
        # About two points per parameter, and more each round, as what is left to find gets rarer.
        first = max(2 * base_count(len(chain.x)) + 50 * len(chain.x) ** 0.5, 150)
        growth = min(1.3 ** len(self.rounds), max(2, 600 / first))
        count = int(first * math.sqrt(len(q.log_weight)) * growth)
        points = q.draw(rng, count)
        logp = sampler.evaluate(chain, points)
        earlier = [
            math.log(n) + old.logpdf(points)
            for old, n in zip(self.rounds, self.counts, strict=True)
        ]
        log_sampling = np.append(
            self.log_sampling, np.logaddexp.reduce([np.full(count, -np.inf), *earlier])
        )
        self.points = np.concatenate([self.points, points])
        self.exact_logp = np.append(self.exact_logp, logp)
        self.log_sampling = np.logaddexp(log_sampling, math.log(count) + q.logpdf(self.points))
        self.rounds.append(q)
        self.counts.append(count)

    def _scout(self, sampler: Sampler, chain: Chain, rng: np.random.Generator) -> bool:
        """Add the points of scouts, if any are worth sending; return whether they were."""
        assert self.maps is not None
        if not self.progress or self.progress[-1] < SCOUTS_FROM:
            return False
        known = Evaluated(self.points, self.logp, self.log_sampling)
        evaluate, factor = partial(sampler.evaluate, chain), chain.tuned.factor
        found = scout(evaluate, rng, self.maps, known, self._drawn, factor, chain.noise.sd)
        if found is not None:
            self.points = np.concatenate([found.x, self.points])
            self.exact_logp = np.append(found.logp, self.exact_logp)
            self.log_sampling = np.append(found.log_sampling, self.log_sampling)
        return found is not None

    def _learn_from_round(self, chain: Chain, scouted: bool, rng: np.random.Generator) -> None:
        assert self.maps is not None
        blur = math.exp(-(min(chain.noise.sd, 2.0) ** 2))  # noise costs the walk and q alike
        judged, trusted = self.maps, self._judge() >= LEAST_EFFECTIVE * max(blur, 0.3)
        self._refit(blur)
        # The walk gives about 0.3 / d effective draws per evaluation, and more when calibrated.
        needed = blur * min(0.6 / len(chain.x), 0.1)
        if trusted and max(self.efficiencies[-1], self.progress[-1]) > needed:
            self._adopt(chain, judged, blur, scouted, rng)

    def _judge(self) -> float:
        """Score the q that drew the last round by its fresh points; return how many count."""
        assert self.maps is not None
        fresh = slice(-self.counts[-1], None)
        log_ratio = self.logp[fresh] - self.rounds[-1].logpdf(self.points[fresh])
        tamed = kish(np.minimum(log_ratio, np.quantile(log_ratio, 0.99, method="higher")))
        self.efficiencies.append(
            self._efficiency(_defended(self.maps, DEFENSIVE), fresh, log_ratio)
        )
        self.progress.append(tamed / len(log_ratio))
        return tamed

    def _refit(self, blur: float) -> None:
        assert self.maps is not None
        parameters = len(self.maps.terms) + self.maps.shape.size
        least = max(2.0 * parameters, min(4.0 * parameters, len(self.points) / 3))
        points = Points.weighted(self.points, self.logp, self.log_sampling, least)
        self.maps = refit(self.maps, points, EFFORT)
        if len(self.rounds) in MERGE_ROUNDS:
            self.maps = merge_if_as_good(self.maps, points, EFFORT)
            self.modes = len(self.maps.log_weight)
        if len(self.rounds) in SPLIT_ROUNDS and self.efficiencies[-1] < GOOD_ENOUGH * blur:
            self.maps = split_if_better(self.maps, points, EFFORT)

    def _adopt(
        self, chain: Chain, judged: Maps, blur: float, scouted: bool, rng: np.random.Generator
    ) -> None:
        """Give the chain the q that does best on all rounds' points, and one of those points."""
        assert self.maps is not None
        drawn = self._drawn
        log_ratio = (self.logp - self.log_sampling + math.log(sum(self.counts)))[drawn]
        rivals = [_defended(self.maps, DEFENSIVE)]
        if self.efficiencies[-1] == max(self.efficiencies):
            rivals.append(_defended(judged, DEFENSIVE))
        if chain.learned is not None:
            rivals.append(chain.learned.maps)
        scores = [self._efficiency(q, drawn, log_ratio) for q in rivals]
        worth = min(max(scores), max(self.efficiencies)) / blur
        share = float(np.interp(worth, list(WALK_SHARES), list(WALK_SHARES.values())))
        scores[0] *= 1 + scouted  # the rounds' points cannot show what the refit learnt from scouts
        chain.learned = Learned(rivals[int(np.argmax(scores))], share)
        pick = rng.choice(len(log_ratio), p=np.exp(normalised(log_ratio)))
        chain.x, chain.logp = self.points[drawn][pick].copy(), self.exact_logp[drawn][pick]
        heaviest = self.maps.parts()[int(self.maps.log_weight.argmax())]
        chain.tuned = reshaped(self.climbers[0].tuned, heaviest.root[0], blur)

    def _efficiency(self, q: Maps, rows: slice, log_ratio: np.ndarray) -> float:
        """Estimate 1 / E_q[(p / q)^2], for a normalised p, from points of ratios `log_ratio`."""
        if not np.isfinite(log_ratio).any():
            return 0.0
        log_mass = np.logaddexp.reduce(log_ratio) - math.log(len(log_ratio))
        own = self.logp[rows] - q.logpdf(self.points[rows]) - log_mass
        return round(float(np.exp(-np.logaddexp.reduce(normalised(log_ratio) + own))), 6)

    def _stalled(self) -> bool:
        seen = self.progress
        if len(seen) < 2 or sum(self.counts) < SCOUTED:
            return False
        # A poor q has more to gain, and a noisier measure.
        patience = 2 if max(self.efficiencies) > 0.6 else 4
        stuck = len(seen) > patience and max(seen[-patience:]) < PROGRESS * max(seen[:-patience])
        return (
            min(self.efficiencies[-2:]) > GOOD_ENOUGH
            or self.efficiencies[-1] > EXCELLENT
            or stuck
            or len(seen) >= MOST_ROUNDS
        )

    def _start_again(self) -> None:
        self.wanted = max(2 * self.wanted, sum(self.counts))
        self.trails, self.maps = [[] for _ in self.climbers], None
        self.rounds, self.counts, self.efficiencies, self.progress = [], [], [], []


def _defended(maps: Maps, share: float) -> Maps:
    """Return the proposal with heavy tails, and light modes that get more than their mass."""
    weights = np.exp(maps.log_weight) + share / len(maps.log_weight)
    return maps._replace(log_weight=normalised(np.log(weights))).defended(share)


def _walk(sampler: Sampler, moves: int, climber: Chain) -> np.ndarray:
    """Tune for at least `moves`; return each proposal with its log density."""
    rows: list[np.ndarray] = []
    while sum(map(len, rows)) < moves:
        path = sampler.tune_batch(climber)
        rows.append(np.column_stack([path.point[1:], rounded_logp(path.logp[1:])]))
    return np.concatenate(rows)
