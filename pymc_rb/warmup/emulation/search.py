"""Finding the modes of a model whose boxes give curves, for a few hundred calls.

Real ascents begin from the given starts, from prior draws, and from wherever a free climb on an
emulated density ends away from the known modes. Profiles through the best mode then look for
aliases and for components that are switched off. If the posterior turns out to be rugged, the
ordinary search has to take over.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_rb.approximation.emulated_density import EmulatedDensity
from pymc_rb.stored.report import Stage
from pymc_rb.warmup.emulation.ascent import Top, ascend, climb
from pymc_rb.warmup.emulation.solves import Solves
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.modes import Mode, important, joined
from pymc_rb.warmup.pool import Asks, answered_by, together
from pymc_rb.warmup.search import scans
from pymc_rb.warmup.search.restarts import HIGHER
from pymc_rb.warmup.space import Space

PRIOR_DRAWS, BEST_DRAWS = 48, 2  # that are tried, and that ascents begin from for being highest
RANDOM_STARTS, MOST_ROUNDS = 4, 4  # in each round; more rounds are a sign of many optima
FREE_CLIMBS, FREE_STEPS, FOLLOWED = 8, 25, 3  # the highest ends are followed by real ascents
MOST_MODES = 8  # for replicas to jump between
# The subjects of a hierarchical model are alike, so only some of their coordinates are profiled.
PROFILES_PER_INPUT, LEAST_PROFILES = 2, 8


@dataclass
class Search:
    """The distinct ends of the ascents so far, and how many ascents reached each."""

    solves: Solves
    space: Space
    findings: Findings
    rng: np.random.Generator
    tops: list[Top] = field(default_factory=list)
    reached: list[Mode] = field(default_factory=list)

    def run(self, given: np.ndarray, drawn: np.ndarray, effort: float) -> Asks[bool]:
        """Search from the pool's `given` rows and prior draws. Return whether that was enough."""
        pool = self.solves.pool
        drawn = drawn[pool.logp[drawn] > -np.inf]
        best = drawn[np.argsort(-pool.logp[drawn], kind="stable")[:BEST_DRAWS]]
        starts, count = list(pool.x[np.append(given, best)]), math.ceil(RANDOM_STARTS * effort)
        if not effort:
            yield from self.ascend_from(starts)
            return bool(self.tops)
        scanned = -np.inf
        for number in range(MOST_ROUNDS):
            at_random = drawn[number * count : (number + 1) * count]
            self.findings.restarts += len(at_random)
            before = len(self.findings.modes)
            yield from self.ascend_from(starts + list(pool.x[np.setdiff1d(at_random, best)]))
            if not self.tops:
                return False
            yield from self.ascend_from(self._free_climbs(effort))
            while self.best.mode.logp > scanned + HIGHER:
                scanned = self.best.mode.logp
                if not (yield from self._scan(self.best)):
                    return False
            starts, modes = [], self.findings.modes
            is_confirmed = self.reached.count(modes[0]) > 1
            if is_confirmed and len(modes) <= max(before, 1):
                return len(modes) <= MOST_MODES
        return False

    @property
    def best(self) -> Top:
        """The heaviest."""
        return max(self.tops, key=lambda top: top.mode.log_mass)

    def ascend_from(self, starts: list[np.ndarray]) -> Asks[None]:
        """Run ascents side by side, and note where they end."""
        self.solves.pool.stage = Stage.RESTARTS
        yield from together([self._ascend(x.copy()) for x in starts])

    def _ascend(self, x: np.ndarray) -> Asks[None]:
        if (end := (yield from ascend(x, self.solves, self.space, self.tops, self.rng))) is None:
            return
        compared: list[Mode] = []
        # Other ascents may end while this one waits for its calls.
        while others := [top.mode for top in self.tops if top.mode not in compared]:
            compared += others
            same = yield from together([_are_one(other, end.mode) for other in others])
            for twin in (other for other, is_same in zip(others, same, strict=True) if is_same):
                if twin.log_mass >= end.mode.log_mass:
                    self.reached.append(twin)
                    return
                self.tops[:] = [top for top in self.tops if top.mode is not twin]
                self.reached.append(end.mode)
        self.tops.append(end)
        self.reached.append(end.mode)
        self.findings.modes = important([top.mode for top in self.tops])

    def _free_climbs(self, effort: float) -> list[np.ndarray]:
        """Return the highest ends of climbs that cost no calls, if no known mode explains them.

        Some move only what enters no box, so that the best mode's own outputs are exact for them.
        The others are on a rough emulator of the whole prior.
        """
        solves, best, count = self.solves, self.best, math.ceil(FREE_CLIMBS * effort)
        nearby = best.mode.x + self.rng.standard_normal((count, self.space.size)) @ best.mode.root.T
        rough = solves.fitted(best.plane, solves.pool.solved_rows, nearby)
        starts = self._new_ends(rough, self.space.draw(count), np.inf)
        if not solves.feeds.all():
            outside = np.where(solves.feeds, best.mode.x, self.space.draw(count))
            starts += self._new_ends(best.plane, outside, np.where(solves.feeds, 0.0, np.inf))
        return starts

    def _new_ends(
        self, density: EmulatedDensity, starts: np.ndarray, reach: np.ndarray | float
    ) -> list[np.ndarray]:
        # An emulator moves the known modes a little, so they are found again on it.
        known = [climb(density, top.mode.x, self.space, reach)[0] for top in self.tops]
        ends = [climb(density, x, self.space, reach, FREE_STEPS)[0] for x in starts]
        new: list[Mode] = []
        for end in important(known + ends):
            if not any(other.is_near(end.x) for other in known + new):
                new.append(end)
        return [end.x for end in new[:FOLLOWED]]

    def _scan(self, top: Top) -> Asks[bool]:
        """Ascend from what the profiles through a mode show. Return False if one is rugged."""
        space, rng, feeds, mode = self.space, self.rng, self.solves.feeds, top.mode
        self.solves.pool.stage = Stage.SCREENING
        most = max(PROFILES_PER_INPUT * self.solves.most_inputs, LEAST_PROFILES)
        paid = rng.permutation(np.flatnonzero(feeds))[:most].tolist()
        free = np.flatnonzero(~feeds).tolist()
        profiles = yield from together([scans.profile(mode, j, False, space, rng) for j in paid])
        outside = together([scans.profile(mode, j, False, space, rng) for j in free])
        profiles += answered_by(lambda x: top.plane(x)[0], outside)
        if any(profile.is_rugged for profile in profiles):
            return False
        starts = scans.other_peaks(profiles, mode)[:FOLLOWED]
        flat = np.isin(np.arange(space.size), [own.column for own in profiles if own.is_flat])
        if (flat & feeds).any():
            starts += yield from scans.switched_on(mode, flat, space, rng)
        starts += yield from scans.pulled_in(mode, space, rng)
        yield from self.ascend_from([x for x, _ in starts])
        return True


def _are_one(first: Mode, second: Mode) -> Asks[bool]:
    if first.is_near(second.x) and second.is_near(first.x):
        return True
    # Calls are spent on telling them apart only if both may matter.
    return len(important([first, second])) == 2 and (yield from joined(first, second))
