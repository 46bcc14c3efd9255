"""Finding the modes of a smooth density, by restarts of a climber."""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from pymc_rb.stored.report import Caveat, Stage
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.modes import VALLEY, GiveUp, Mode, Start, important, joined, labels_of, rises_to
from pymc_rb.warmup.pool import Asks, Pool, together
from pymc_rb.warmup.search import scans
from pymc_rb.warmup.search.candidates import Candidates, variations
from pymc_rb.warmup.search.laplace import check_shape
from pymc_rb.warmup.search.quasi_newton import on_one_ridge
from pymc_rb.warmup.space import Space

# At an effort of 1, the search ends once this many restarts, and calls for screening, have found
# nothing new, or else after this many calls per coordinate. A second mode makes a third likely, so
# each counts for half as much again. Without that multiple, some of several modes are missed.
QUIET_RESTARTS, QUIET_CALLS, CALLS_PER_COORDINATE = 16, 1500, 500
PER_MODE, MOST_MULTIPLE = 1.2, 3.2
# From independent prior draws, even in many dimensions, where a few use up the budget.
LEAST_RESTARTS = 4
MOST_CALLS = 30_000  # after which restarts that still find new modes are given up
STEPS_BETWEEN_TESTS = 3  # of whether a restart is on the slope of a known optimum
HEAVY = 5.0  # a mode is heavy if its log mass is this near to the greatest
MANY_MODES = 30  # with more heavy ones, and still new ones, there is no end to them
# Prior draws in each round of restarts; more where one call tells whether a draw is explained.
FRESH_DRAWS, CHEAP_DRAWS = 120, 600
# A rugged coordinate is scanned in rounds, with a few restarts after each, until so many points for
# each of the model's coordinates have led no higher.
SCAN_POINTS, SCAN_RESTARTS, QUIET_SCAN = 2000, 2, 1000
# If the best peak hardly stands out, an alias may be as heavy. Scans are then so many times as
# long, with twice the restarts. Peaks count down to ALIAS in log mass.
WEAK_SIGNAL, ALIAS = 5, 9.0
POINTS_PER_PEAK = 120  # in place of that if its peaks can be counted, and again for each angle
HIGHER = 2.0  # in log density, for an optimum to be scanned in place of the last


class Climber(Protocol):
    """A way to the top. If it `knows_curvature`, its optima need no further calls to measure."""

    knows_curvature: bool

    def ascend(self, start: Mode, give_up: GiveUp) -> Asks[Mode]:
        """Return the end of an ascent."""

    def profiles(self, mode: Mode, rugged: set[int]) -> Asks[list[scans.Profile]]:
        """Return those through a mode, in order; of all coordinates if some are `rugged`."""


@dataclass
class Restarts:
    """The distinct local optima so far, and the evidence on whether any are left."""

    pool: Pool
    space: Space
    findings: Findings
    rng: np.random.Generator
    climber: Climber
    candidates: Candidates
    optima: list[Mode] = field(default_factory=list)
    begun: int = 0
    last_find: tuple[int, int, int] = (0, 0, 0)  # calls, restarts and calls for screening by then
    scanned: Mode | None = None  # the last optimum whose coordinates were looked along
    rugged: set[int] = field(default_factory=set)  # coordinates that were so at any optimum
    scan_calls: int = 0  # of which half count against the budget
    calls_before: int = 0  # that were made before this search, and do not count at all

    def begin(self, given: list[Mode], count: int) -> Asks[None]:
        """Restart from the given starts, and from so many of the most promising others."""
        yield from self.restart_from(
            given + self._starts(self.candidates.take_promising(count, []))
        )

    def search_briefly(self, points: list[np.ndarray], effort: float) -> Asks[None]:
        """Restart from some points and a few prior draws, and look along the best optimum."""
        yield from self.restart_from(self._starts([(x, -np.inf) for x in points]))
        yield from self.scan_the_best(effort, briefly=True)
        at_random = self.candidates.take_any(math.ceil(LEAST_RESTARTS * effort))
        yield from self.restart_from(self._starts(at_random))
        self.findings.restarts += len(at_random)
        yield from self.scan_the_best(effort, briefly=True)
        yield from self.exchange()

    def search(self, effort: float) -> Asks[None]:
        """Restart from more and more points, until no more modes seem to be left."""
        self.scanned = None
        round_cost = 0
        while True:
            before = self.pool.count
            yield from self.scan_the_best(effort)
            self.scan_calls += self.pool.count - before
            if self._is_done(effort, round_cost) or self._is_past_its_limit(effort):
                break
            before = self.pool.count
            yield from self._round()
            round_cost = self.pool.count - before
        if len(self._heavy) > MANY_MODES and self.last_find[0] > 0.9 * self.pool.count:
            self.findings.caveats |= Caveat.ENDLESS_MODES
        if any(map(self._has_aliases, self.rugged)):
            self.findings.caveats |= Caveat.ALIASES
        yield from self.exchange()

    def scan_the_best(self, effort: float, briefly: bool = False) -> Asks[None]:
        """Look along the coordinates of the best optimum, for as long as that leads higher."""
        space, rng = self.space, self.rng
        while self._has_risen():
            self.scanned = best = max(self.optima, key=lambda optimum: optimum.logp)
            self.pool.stage = Stage.SCREENING
            profiles = yield from self.climber.profiles(best, self.rugged)
            self.rugged |= {own.column for own in profiles if own.is_rugged}
            starts = scans.other_peaks(profiles, best)[:SCAN_RESTARTS]
            flat = np.isin(np.arange(space.size), [own.column for own in profiles if own.is_flat])
            if flat.any() and not briefly:
                starts += yield from scans.switched_on(best, flat, space, rng)
            starts += yield from scans.pulled_in(best, space, rng)
            yield from self.restart_from(self._starts(starts))
            if briefly or len(profiles) < space.size:
                continue
            for own in sorted(profiles, key=lambda own: own.typical_loss):
                least_peaks = 1 if own.column in self.rugged else 2
                if len(own.peaks) >= least_peaks and not self._has_risen():
                    yield from self._scan(best, own.column, profiles, effort)

    def _scan(
        self, best: Mode, column: int, profiles: list[scans.Profile], effort: float
    ) -> Asks[None]:
        space, rng, self.pool.stage = self.space, self.rng, Stage.SCREENING
        partners = yield from scans.partners_of(best, column, profiles, space, rng)
        # Within this distance, a point is taken to be on a peak that has been tried.
        width = min(10 * np.linalg.norm(best.root[column]), space.scale[column] / 20)
        own = profiles[column]
        total = effort * QUIET_SCAN * space.size
        if own.is_resolved or column not in self.rugged:
            total = effort * POINTS_PER_PEAK * len(own.peaks) * (1 + space.prior.circular.sum())
        done, count = 0, int(min(total, SCAN_POINTS))
        while done < total * (multiple := WEAK_SIGNAL if self._has_aliases(column) else 1):
            self.pool.stage, done = Stage.SCREENING, done + max(count, 1)
            found = yield from scans.scan(best, own, partners, count, space, rng)
            starts: list[Start] = []
            for x, logp in found:
                tried = [optimum.x[column] for optimum in self.optima if optimum.logp > logp]
                tried += [start[0][column] for start in starts]
                if np.abs(np.subtract(tried, x[column])).min(initial=np.inf) > width:
                    starts.append((x, logp))
                if len(starts) == min(multiple, 2) * SCAN_RESTARTS:
                    break
            yield from self.restart_from(self._starts(starts))
            if self._has_risen():
                return

    def _has_aliases(self, column: int) -> bool:
        """Return whether several other peaks along a rugged coordinate have some of the mass."""
        best, *others = self.findings.modes
        width = 10 * np.linalg.norm(best.root[column])
        heavy = [mode.x[column] for mode in others if mode.log_mass > best.log_mass - ALIAS]
        peaks = 1 + np.sum(np.diff(np.sort([best.x[column], *heavy])) > width)
        return column in self.rugged and bool(peaks > 3)

    def _has_risen(self) -> bool:
        """Return whether an optimum is clearly higher than the last that was scanned."""
        last = -np.inf if self.scanned is None else self.scanned.logp
        return any(optimum.logp > last + HIGHER for optimum in self.optima)

    def exchange(self) -> Asks[None]:
        """Add the modes that are known ones with two like components swapped."""
        waiting = list(self.findings.modes)
        while waiting and len(self.findings.modes) <= MANY_MODES:
            mode, self.pool.stage = waiting.pop(), Stage.SCREENING
            for order in self.space.prior.exchanges:
                if any(other.is_near(mode.x[order]) for other in self.findings.modes):
                    continue
                (logp,) = yield mode.x[order][None]
                if logp > mode.logp - VALLEY:
                    known = list(self.optima)
                    yield from self.restart_from([Mode(mode.x[order], logp, mode.root[order])])
                    waiting += [new for new in self.findings.modes if new not in known]

    def restart_from(self, starts: list[Mode]) -> Asks[None]:
        """Run restarts side by side, and note where they end."""
        self.pool.stage = Stage.RESTARTS
        restarts = together([self._restart(start) for start in starts])
        yield from self.space.around_the_circle(restarts)

    def _round(self) -> Asks[None]:
        space, modes = self.space, self.findings.modes
        self.pool.stage = Stage.SCREENING
        drawn = space.draw(CHEAP_DRAWS if self.candidates.surfaces else FRESH_DRAWS)
        count = int(min(4 * space.size + 8, FRESH_DRAWS) * math.sqrt(len(modes)))
        varied = variations(modes, space, self.rng, count) if modes else drawn[:0]
        logp = yield np.concatenate([drawn, varied])
        self.findings.prior_draws += range(
            self.pool.count - len(logp), self.pool.count - len(varied)
        )
        self.candidates.add(drawn, logp[: len(drawn)], True)
        self.candidates.add(varied, logp[len(drawn) :], False)
        yield from self._screen()
        self.findings.screened += len(drawn)
        promising = self.candidates.take_promising(3 + len(modes) // 2, self.optima)
        at_random = self.candidates.take_any(4 - min(len(promising), 3))
        self.findings.restarts += len(at_random)
        yield from self.restart_from(self._starts(promising + at_random))

    def _screen(self) -> Asks[None]:
        self.pool.stage = Stage.SCREENING
        for _ in range(2 if len(self.optima) > 1 else 1):
            yield from self.candidates.screen(self.optima)

    def _starts(self, points: list[Start]) -> list[Mode]:
        """Guess each point's curvature to be the nearest mode's, as modes often share a shape."""
        starts = []
        for x, logp in points:
            gaps = [np.linalg.norm((mode.x - x) / self.space.scale) for mode in self.findings.modes]
            root = self.findings.modes[np.argmin(gaps)].root if gaps else np.diag(self.space.step)
            starts.append(Mode(x, logp, root))
        return starts

    def _restart(self, start: Mode) -> Asks[None]:
        self.begun += 1
        steps, is_known = 0, False

        def give_up(x: np.ndarray, logp: float) -> Asks[bool]:
            nonlocal steps, is_known
            steps, is_known = steps + 1, self._explained(x, logp)
            if self.optima and not is_known and not steps % STEPS_BETWEEN_TESTS:
                is_known = yield from rises_to(x, logp, self._nearest(x)[0])
            return is_known

        end = yield from self.climber.ascend(start, give_up)
        if not is_known and end.logp > -np.inf:
            yield from self._note(replace(end, x=self.space.wrapped(end.x)))

    def _explained(self, x: np.ndarray, logp: float) -> bool:
        return any(optimum.explains(x, logp) for optimum in self._nearest(x))

    def _nearest(self, x: np.ndarray) -> list[Mode]:
        tops = np.reshape([optimum.x for optimum in self.optima], (-1, len(x)))
        gaps = np.square((tops - x) / self.space.scale).sum(axis=1)
        return [self.optima[i] for i in np.argsort(gaps, kind="stable")[:3]]

    def _note(self, end: Mode) -> Asks[None]:
        """Add an optimum, or let it replace a lesser one with no valley between."""
        is_rough = not self.climber.knows_curvature
        if is_rough and end in important([*self.findings.modes[:1], end]):
            yield from check_shape(end)
        compared: list[Mode] = []
        if not (yield from self._is_new(end, compared)):
            return
        if is_rough:
            yield from self._find_ridge(end)
        if not (yield from self._is_new(end, compared)):
            return
        self.optima.append(end)
        before, self.findings.modes = self.findings.modes, important(self.optima)
        leapt = before and not end.ridge and end.logp > max(mode.logp for mode in before) + 5
        is_another = _count(self.findings.modes) > _count(before) and end in self._heavy
        # Where many optima lie on ridges, one more is most likely a further stretch of those.
        on_ridges = sum(mode.ridge is not None for mode in before) > len(before) / 4
        if (is_another and not on_ridges) or leapt:
            self.last_find = self.pool.count, self.begun, self._screening_calls

    def _is_new(self, end: Mode, compared: list[Mode]) -> Asks[bool]:
        # Other restarts may add optima while this one waits for its calls.
        while others := [other for other in self._nearest(end.x) if other not in compared]:
            compared += others
            same = yield from together([self._same(other, end) for other in others])
            twins = [o for o in itertools.compress(others, same) if o in self.optima]
            if twins and not any(_near(twin, end) for twin in twins):
                self.findings.minor_optima.append(min(*twins, end, key=lambda mode: mode.log_mass))
            if any(twin.log_mass >= end.log_mass for twin in twins):
                return False
            self.optima = [optimum for optimum in self.optima if optimum not in twins]
        return True

    def _find_ridge(self, end: Mode) -> Asks[None]:
        """See if an optimum is only where a restart stalled, on the curved ridge of another."""
        modes = self.findings.modes
        for other in [other for other in self._nearest(end.x) if other in modes][:2]:
            head, depth = other.ridge or other, VALLEY + self.space.size / 2  # of a typical draw
            in_doubt = len(modes) < 3 or not (end.regular and other.regular)
            if in_doubt and end.logp < head.logp + depth and end in important([head, end]):
                floor = min(end.logp, head.logp) - depth
                if (yield from on_one_ridge(end, other, floor, self.space)):
                    end.ridge = head
                    return

    @property
    def _screening_calls(self) -> int:
        return int(np.sum(self.pool.stages == Stage.SCREENING))

    @staticmethod
    def _same(first: Mode, second: Mode) -> Asks[bool]:
        return _near(first, second) or (yield from joined(first, second))

    @property
    def _heavy(self) -> list[Mode]:
        """The modes that show others to be likely. Restarts stall anywhere along a ridge."""
        modes = self.findings.modes
        heavy = [mode for mode in modes if mode.log_mass > modes[0].log_mass - HEAVY]
        return [mode for rank, mode in enumerate(heavy) if mode.regular or rank < 2]

    def _is_past_its_limit(self, effort: float) -> bool:
        most_calls = max(effort, 1) * MOST_CALLS * max(self.space.size / 10, 1)
        return self.pool.count - self.scan_calls > most_calls

    def _is_done(self, effort: float, round_cost: int) -> bool:
        """Return whether the search has long found nothing new, or has spent its budget."""
        modes, (found_at, restarts, screened) = self.findings.modes, self.last_find
        # While many restarts end at a mode of their own, there are more to find.
        is_unsettled = len(self._heavy) >= 3 and len(self._heavy) > self.begun / 4
        if is_unsettled or self.findings.restarts < LEAST_RESTARTS * effort:
            return False
        # Where the restarts end all over, a real mode may rise from anywhere among them.
        ends = len(self.optima) + len(self.findings.minor_optima)
        count = max(_count(modes), 2 if ends > max(self.begun / 3, 3) else 1)
        multiple = effort * (min(PER_MODE * count, MOST_MULTIPLE) if count > 1 else 1)
        is_quiet = (
            self.begun - restarts >= QUIET_RESTARTS * multiple
            and self._screening_calls - screened >= QUIET_CALLS * multiple
            and self.candidates.explained.all()
        )
        budget = multiple * CALLS_PER_COORDINATE * self.space.size
        budget = max(
            budget + self.calls_before + self.scan_calls / 2, (2 if count > 1 else 1.3) * found_at
        )
        # The search ends with the round that is nearest to its budget.
        return bool(is_quiet or self.pool.count + round_cost / 2 > budget)


def _near(first: Mode, second: Mode) -> bool:
    return bool(max(first.squared_distance(second.x), second.squared_distance(first.x)) < 9)


def _count(optima: list[Mode]) -> int:
    return len(set(labels_of(optima)))
