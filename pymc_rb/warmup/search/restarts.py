"""Finding the modes of a smooth density, by restarts of a quasi-Newton method."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from pymc_rb.stored.report import Reason, Stage
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.modes import VALLEY, Mode, important, joined, labels_of, rises_to
from pymc_rb.warmup.pool import Asks, Pool, together
from pymc_rb.warmup.search.candidates import Candidates, peaks_along_axes, variations
from pymc_rb.warmup.search.laplace import check_shape
from pymc_rb.warmup.search.quasi_newton import ascend, on_one_ridge
from pymc_rb.warmup.space import Space

# At an effort of 1, the search ends once this many restarts, and calls for screening, have found
# nothing new, or else after this many calls per coordinate. A second mode makes a third likely, so
# each counts for half as much again. Without that multiple, some of several modes are missed.
QUIET_RESTARTS, QUIET_CALLS, CALLS_PER_COORDINATE = 16, 1500, 400
PER_MODE, MOST_MULTIPLE = 1.5, 4.0
LEAST_RESTARTS = 6  # even in many dimensions, where few would spend the budget
MOST_CALLS = 30_000  # after which restarts that still find new modes are given up
MOST_POOR = 12  # distinct optima, from which a population does better
AT_ONCE = 12  # restarts from a population
STEPS_BETWEEN_TESTS = 3  # of whether a restart is on the slope of a known optimum
POPULATION_ROUNDS = 2  # the second shows whether new optima still turn up
MANY_MODES = 30  # with more, and still new ones, there is no end to them
FRESH_DRAWS = 120  # in each round of restarts
GLANCED = 32  # prior draws, and variations, after a warm start


@dataclass
class Restarts:
    """The distinct local optima so far, and the evidence on whether any are left."""

    pool: Pool
    space: Space
    findings: Findings
    rng: np.random.Generator
    candidates: Candidates
    optima: list[Mode] = field(default_factory=list)
    begun: int = 0
    last_find: tuple[int, int, int] = (0, 0, 0)  # calls, restarts and calls for screening by then

    def search(self, given: list[Mode], effort: float) -> Asks[Reason]:
        """Restart from the given starts, then from others. Return why to temper next, if so."""
        first = self._starts(self.candidates.take_promising(2 * (effort > 0), []))
        yield from self.restart_from(given + first)
        cost = 0
        while (reason := self._verdict(effort, cost) if effort else Reason.NONE) is None:
            before = self.pool.count
            yield from self._round()
            cost = self.pool.count - before
        return reason

    def glance(self) -> Asks[bool]:
        """Look briefly beyond the known modes. Return whether another turned up."""
        space, self.pool.stage = self.space, Stage.SCREENING
        varied = variations(self.findings.modes, space, self.rng, GLANCED)
        points = np.concatenate([space.draw(GLANCED), varied])
        logp = yield points
        self.findings.screened += GLANCED
        higher = logp > np.median(logp)
        self.candidates.add(points[higher], logp[higher], False)
        yield from self._screen()
        yield from self.restart_from(self._starts(self.candidates.take_promising(1, self.optima)))
        return any(self.last_find)

    def restart_from(self, starts: list[Mode]) -> Asks[None]:
        """Run restarts side by side, and note where they end."""
        self.pool.stage = Stage.RESTARTS
        yield from together([self._restart(start) for start in starts])

    def restart_from_population(self, rows: np.ndarray, effort: float) -> Asks[bool]:
        """Find the optima among some particles. Return whether new ones were still turning up."""
        self.candidates = Candidates(self.space)
        self.candidates.add(self.pool.x[rows], self.pool.logp[rows], False)
        for _ in range(POPULATION_ROUNDS):
            before = len(self._heavy)
            yield from self._screen()
            promising = self.candidates.take_promising(AT_ONCE, self.optima)
            yield from self.restart_from(self._starts(promising))
        still_finding = len(self._heavy) > before + 2 > MANY_MODES
        # A population can lose a narrow mode that differs in one coordinate, as an alias does.
        self.pool.stage = Stage.SCREENING
        peaks = yield from peaks_along_axes(self.findings.modes[0], self.space, self.rng, effort)
        yield from self.restart_from(self._starts([(*peak, False) for peak in peaks[:AT_ONCE]]))
        return still_finding

    def _round(self) -> Asks[None]:
        space, modes = self.space, self.findings.modes
        self.pool.stage = Stage.SCREENING
        drawn = space.draw(FRESH_DRAWS)
        count = int(min(4 * space.size + 8, FRESH_DRAWS) * math.sqrt(len(modes)))
        varied = variations(modes, space, self.rng, count) if modes else drawn[:0]
        logp = yield np.concatenate([drawn, varied])
        self.candidates.add(drawn, logp[: len(drawn)], True)
        self.candidates.add(varied, logp[len(drawn) :], False)
        yield from self._screen()
        self.findings.screened += len(drawn)
        promising = self.candidates.take_promising(3 + len(modes) // 2, self.optima)
        yield from self.restart_from(
            self._starts(promising + self.candidates.take_any(4 - min(len(promising), 3)))
        )

    def _screen(self) -> Asks[None]:
        self.pool.stage = Stage.SCREENING
        for _ in range(1 + (len(self.optima) > 1)):
            yield from self.candidates.screen(self.optima)

    def _starts(self, points: list[tuple[np.ndarray, float, bool]]) -> list[Mode]:
        """Guess each point's curvature to be the nearest mode's, as modes often share a shape."""
        starts = []
        for x, logp, from_prior in points:
            gaps = [np.linalg.norm((mode.x - x) / self.space.scale) for mode in self.findings.modes]
            root = self.findings.modes[np.argmin(gaps)].root if gaps else np.diag(self.space.step)
            starts.append(Mode(x, logp, root))
            self.findings.restarts += from_prior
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

        end = yield from ascend(start, self.space, give_up)
        if not is_known:
            yield from self._note(end)

    def _explained(self, x: np.ndarray, logp: float) -> bool:
        return any(optimum.explains(x, logp) for optimum in self._nearest(x))

    def _nearest(self, x: np.ndarray) -> list[Mode]:
        tops = np.reshape([optimum.x for optimum in self.optima], (-1, len(x)))
        gaps = np.square((tops - x) / self.space.scale).sum(axis=1)
        return [self.optima[i] for i in np.argsort(gaps, kind="stable")[:3]]

    def _note(self, end: Mode) -> Asks[None]:
        """Add an optimum, or let it replace a lesser one with no valley between."""
        if end in important([*self.findings.modes[:1], end]):
            yield from check_shape(end)
        compared: list[Mode] = []
        if not (yield from self._is_new(end, compared)):
            return
        yield from self._find_ridge(end)
        if not (yield from self._is_new(end, compared)):
            return
        self.optima.append(end)
        before, self.findings.modes = self.findings.modes, important(self.optima)
        leapt = before and not end.ridge and end.logp > max(mode.logp for mode in before) + 5
        if _count(self.findings.modes) > _count(before) or leapt:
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
    def _heavy(self) -> list[Mode]:
        modes = self.findings.modes
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - 3]

    @property
    def _screening_calls(self) -> int:
        return int(np.sum(self.pool.stages == Stage.SCREENING))

    @staticmethod
    def _same(first: Mode, second: Mode) -> Asks[bool]:
        return _near(first, second) or (yield from joined(first, second))

    def _verdict(self, effort: float, round_cost: int) -> Reason | None:
        """Return None to go on, and otherwise whether and why a population must take over."""
        modes, size, calls = self.findings.modes, self.space.size, self.pool.count
        poor = len(self.optima) - len(self._heavy)
        if poor >= max(MOST_POOR, len(self.optima) / 5) and len(self.optima) > self.begun / 5:
            return Reason.MANY_OPTIMA
        found_at, restarts, screened = self.last_find
        # On a rough plateau the restarts end all over, and a real mode may rise from it anywhere.
        ends = len(self.optima) + len(self.findings.minor_optima)
        count = max(_count(modes), 2 * (ends > max(self.begun / 3, 3)))
        multiple = effort * (min(PER_MODE * count, MOST_MULTIPLE) if count > 1 else 1)
        budget = max(multiple * CALLS_PER_COORDINATE * size, (2 if count > 1 else 1.3) * found_at)
        if calls > max(effort, 1) * MOST_CALLS * max(size / 10, 1):
            return Reason.MANY_OPTIMA if found_at > 0.7 * calls else Reason.NONE
        # While many restarts end at an optimum of their own, there are more to find.
        unsettled = len(self.optima) >= 3 and len(self.optima) > self.begun / 4
        if unsettled or self.begun < LEAST_RESTARTS * effort:
            return None
        quiet = (
            self.begun - restarts >= QUIET_RESTARTS * multiple
            and self._screening_calls - screened >= QUIET_CALLS * multiple
            and self.candidates.explained.all()
        )
        # The search ends with the round that is nearest to its budget.
        return Reason.NONE if quiet or calls + round_cost / 2 > budget else None


def _near(first: Mode, second: Mode) -> bool:
    return bool(max(first.squared_distance(second.x), second.squared_distance(first.x)) < 9)


def _count(optima: list[Mode]) -> int:
    return len(set(labels_of(optima)))
