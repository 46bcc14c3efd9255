"""Finding the posterior's modes, by successive halving of walks from many starts.

*Climbers* are chains that tune a walk. They set out from the given start and from prior draws
that are high or lie apart. After each stage, those that share a hill with a better one, or lie
far lower, are dropped. Working on after the end starts another *wave* of climbers.
"""

import copy
import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from pymc.step_methods.state import DataClassState
from scipy.spatial import distance

from pymc_rb.chain.sampler import Sampler
from pymc_rb.chain.state import Chain
from pymc_rb.model.block import Kind
from pymc_rb.model.prior_starts import PriorStarts
from pymc_rb.warmup.newton import MOST_COORDINATES, Newton

# On a Lotka-Volterra model, where a lone walk finds the main mode in under half of all runs,
# this effort finds it in nearly all.
DRAWS_PER_COORDINATE, LEAST_DRAWS, MOST_DRAWS = 50, 120, 400
HIGHEST, APART = 4, 4
STAGE_ENDS = 15, 35, 60  # in sweeps
LEAST_KEPT, MOST_KEPT = (3, 1), (5, 4)
POLISHED_STAGE = 2  # starts with `Newton`
HEIGHTS = 20  # the latest sweeps, whose mean log density is a settled climber's height
WAYPOINTS = 1 / 3, 1 / 2, 2 / 3  # a valley need not lie halfway
SWEEPS_PER_PIECE = 5
MOST_MODES = 12
MOST_EMPTY_TRIES = 50


@dataclass
class Search(DataClassState):
    """The climbers of the present wave, and the modes that earlier ones found."""

    start: np.ndarray
    climbers: list[Chain] = field(default_factory=list)
    modes: list[Chain] = field(default_factory=list)
    newtons: list[Newton | None] = field(default_factory=list)  # one per climber, while any runs
    stage: int = 0
    waves: int = 0
    tries: int = 0  # batches of prior draws with no finite density; -1 once there is one
    grew: bool = False  # whether the last wave found a new mode

    def work(
        self, sampler: Sampler, chain: Chain, rng: np.random.Generator, starts: PriorStarts | None
    ) -> list[Chain]:
        """Do a piece of the search. After the last, return a tuned climber in each mode."""
        if not self.climbers and not self.waves:
            self.climbers = [_climber(sampler, chain, rng, self.start, chain.logp)]
            self.climbers[0].given = self.climbers[0].favoured = True
        behind = [c for c in self.climbers if c.tuning.draws < STAGE_ENDS[self.stage]]
        if any(self.newtons):
            self._polish(sampler, chain)
        elif behind:
            self._climb(sampler, chain, behind)
        elif starts is not None and not self.stage and self.tries >= 0:
            self._add_climbers(sampler, chain, rng, starts)
        elif self.stage < len(STAGE_ENDS) - 1:
            # A climber that is still on its way may yet gain much.
            slack = math.inf if self.stage == 0 else 25.0 + 2 * len(self.start)
            self.climbers += _left_behind(sampler, chain, self.climbers, rng)
            self.climbers = _survivors(
                sampler, chain, self.climbers, slack, LEAST_KEPT[self.stage], MOST_KEPT[self.stage]
            )
            self.stage += 1
            for climber in self.climbers:
                climber.origin = [climber.x, climber.logp]
            smooth = (sampler.block.kinds == Kind.REAL).all() and not chain.noise.sd
            if self.stage == POLISHED_STAGE and smooth and len(self.start) <= MOST_COORDINATES:
                self.newtons = [Newton(c.x, c.logp, c.tuning.axes) for c in self.climbers]
        else:
            known, slack = len(self.modes), _comparable(len(self.start))
            self.climbers += _left_behind(sampler, chain, self.climbers, rng)
            self.modes = _survivors(
                sampler, chain, self.modes + self.climbers, slack, 1, MOST_MODES
            )
            self.climbers, self.stage, self.tries, self.waves = [], 0, 0, self.waves + 1
            self.grew = len(self.modes) > known
            return self.modes
        if self.climbers and not self.modes:
            chain.stand_with(max(self.climbers, key=lambda c: c.logp))
        return []

    def _polish(self, sampler: Sampler, chain: Chain) -> None:
        def step(index: int) -> Newton | None:
            newton = self.newtons[index]
            return None if newton is None or newton.step(sampler, self.climbers[index]) else newton

        self.newtons = sampler.density.map(step, list(range(len(self.climbers))))
        for climber in self.climbers:
            chain.absorb(climber)

    def _climb(self, sampler: Sampler, chain: Chain, climbers: list[Chain]) -> None:
        survived = sampler.density.map(partial(_sweep, sampler), climbers)
        for climber, alive in zip(climbers, survived, strict=True):
            chain.absorb(climber)
            if not alive:
                self.climbers = [other for other in self.climbers if other is not climber]
        if not self.climbers and not self.modes:  # all failed, so the given start must do
            self.stage, self.tries = 0, -1

    def _add_climbers(
        self, sampler: Sampler, chain: Chain, rng: np.random.Generator, starts: PriorStarts
    ) -> None:
        count = min(max(DRAWS_PER_COORDINATE * len(self.start), LEAST_DRAWS), MOST_DRAWS)
        points = starts(rng, count, self.start)
        logp = sampler.evaluate(chain, points, tolerant=True)
        for i in _promising(points, logp):
            self.climbers.append(_climber(sampler, chain, rng, points[i], logp[i]))
        found = any(climber.logp > -np.inf for climber in self.climbers + self.modes)
        self.tries = -1 if found or self.tries == MOST_EMPTY_TRIES else self.tries + 1


def _climber(
    sampler: Sampler, chain: Chain, rng: np.random.Generator, x: np.ndarray, logp: float
) -> Chain:
    climber = sampler.new_chain(x.copy(), rng, chain.limits)
    climber.logp, climber.noise.sd, climber.tuning.sweeps = logp, chain.noise.sd, STAGE_ENDS[-1]
    return climber


def _sweep(sampler: Sampler, climber: Chain) -> bool:
    """Return whether the climber got through. The user did not ask to go where the others do."""
    try:
        for _ in range(SWEEPS_PER_PIECE):
            sampler.tune_batch(climber)
            climber.heights = [*climber.heights, climber.logp][-HEIGHTS:]
        climber.origin = climber.origin or [climber.x, climber.logp]  # the first hill it got onto
    except Exception:
        if climber.given:
            raise
        return False
    return True


def _promising(points: np.ndarray, logp: np.ndarray) -> list[int]:
    """Return the highest points, and those of the best quarter farthest from any higher one."""
    order = np.argsort(-np.round(logp, 3), kind="stable")[: len(points) // 4]
    order = order[np.isfinite(logp[order])]
    if len(order) <= HIGHEST + APART:
        return order.tolist()
    spread = np.subtract(*np.quantile(points, [0.75, 0.25], axis=0))
    scaled = points[order] / np.where(spread > 0, spread, 1.0)
    gaps = distance.cdist(scaled, scaled)
    gaps[np.triu_indices(len(order))] = np.inf
    # Far down the list every point is an outlier, so height counts too.
    merit = gaps.min(axis=1) / np.log(np.arange(len(order)) + 10)
    apart = HIGHEST + np.argsort(-merit[HIGHEST:], kind="stable")[:APART]
    return [*order[:HIGHEST], *order[apart]]


def _log_mass(climber: Chain) -> float:
    """Return a rough log of the mass around a climber: its height times its steps' volume.

    The hill of the user's start gets the benefit of the doubt, which grows with the dimension.
    """
    doubt = climber.favoured * math.sqrt(len(climber.x) / 2)
    if climber.tuning.draws < STAGE_ENDS[-1]:  # the steps say little yet
        return round(climber.logp + 3 * doubt, 3)
    return round(float(np.mean(climber.heights)) + climber.tuning.log_volume + doubt, 3)


def pick_by_mass(modes: list[Chain], rng: np.random.Generator) -> Chain:
    """Return one mode, by chance, so that R-hat can see that there are others like it."""
    return modes[
        int(np.argmax(np.array(list(map(_log_mass, modes))) + rng.gumbel(size=len(modes))))
    ]


def _comparable(size: int) -> float:
    """Return how far below the best a mode may seem to be, and yet have mass that matters."""
    return 8 + 2 * math.sqrt(size)


def _joined(
    sampler: Sampler, chain: Chain, x: np.ndarray, logp: float, others: list[Chain]
) -> np.ndarray:
    """Return whether the density stays up on the way from x to each of the others."""
    way = np.array([x + share * (other.x - x) for other in others for share in WAYPOINTS])
    whole = sampler.block.kinds != Kind.REAL
    way[:, whole] = np.round(way[:, whole])
    floors = np.minimum([other.logp for other in others], logp) - 2
    # A lucky value stands about sd^2 above the others at its point.
    floors -= chain.noise.sd * (chain.noise.sd + 4)
    return (
        sampler.evaluate(chain, way, tolerant=True).reshape(len(others), -1).min(axis=1) >= floors
    )


def _left_behind(
    sampler: Sampler, chain: Chain, climbers: list[Chain], rng: np.random.Generator
) -> list[Chain]:
    """Return a new climber for each real mode that one has leapt out of in this stage."""
    found = []
    for climber in climbers if (sampler.block.kinds == Kind.REAL).all() else ():
        x, logp = climber.origin or (climber.x, -np.inf)
        if (
            logp > climber.logp - _comparable(len(x))
            and not _joined(sampler, chain, x, logp, [climber])[0]
        ):
            found.append(new := _climber(sampler, chain, rng, x, logp))
            new.tuning, new.tuned, new.heights = (
                copy.deepcopy(climber.tuning),
                climber.tuned,
                [logp],
            )
    return found


def _survivors(
    sampler: Sampler, chain: Chain, climbers: list[Chain], slack: float, least: int, most: int
) -> list[Chain]:
    """Keep the best on each hill within `slack` of the best of all, then others up to `least`."""
    ranked = sorted(climbers, key=_log_mass, reverse=True)
    kept, spare = ranked[:1], list[Chain]()
    for climber in ranked[1:]:
        if not _log_mass(climber) > _log_mass(kept[0]) - slack - 3 * chain.noise.sd:
            break
        joined = np.flatnonzero(_joined(sampler, chain, climber.x, climber.logp, kept))
        if len(joined):
            kept[joined[0]].favoured |= climber.favoured
        (kept if not len(joined) and len(kept) < most else spare).append(climber)
    return kept + spare[: max(least - len(kept), 0)]
