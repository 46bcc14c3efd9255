"""Running a warm-up a batch at a time, and restoring it from the points that it has paid for.

Warm-up is a function of its seed and of the log densities that it is sent. So its state is just its
pool of points, and it is restored by sending it those again.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_rb.model.block import Limits
from pymc_rb.numerics.angles import turned
from pymc_rb.numerics.blas import one_thread
from pymc_rb.numerics.rounding import rounded_logp
from pymc_rb.stored.report import NOT_EMULATED_FOR, Caveat, Emulation, Report, Stage
from pymc_rb.warmup.course import Course, Pipeline
from pymc_rb.warmup.modes import labels_of
from pymc_rb.warmup.pool import Asks, Outputs
from pymc_rb.warmup.status import Status, status_of

Evaluate = Callable[[np.ndarray, bool, Callable[[np.ndarray, Outputs], None] | None], np.ndarray]
"""From points to log densities, with NaN where it raised.

Its other arguments say whether to put up with exceptions, and where to hand the boxes' outputs.
"""


class Warmup:
    """One run of a pipeline. A copy or a saved one holds only `arrays`, until it is next used."""

    def __init__(
        self,
        seed: int,
        x: np.ndarray,
        logp: np.ndarray,
        caveats: int = 0,
        spare: np.ndarray | None = None,
        returns: Sequence[Sequence[Any]] = (),
        solved: Sequence[Any] = (),
        kept: Sequence[int] = (),
    ) -> None:
        """`x` and `logp` hold the start, and after it any points that this run has paid for.

        Rows of `spare` hold a point and its log density, paid for by a run that went another way.
        Each of `returns` holds the draws that chains went back with, and the calls allowed for it.
        `solved` holds the rows that have outputs, a row of outputs for each, and their shapes.
        `kept` is the length that each box's file of solves had when the run began.
        """
        self._solved, self._kept = solved, list(map(int, kept))
        self._returns, self._returns_begun = list(returns), 0
        self.seed, self._paid, self._caveats = int(seed), (x, logp), Caveat(int(caveats))
        self._spare = {row[:-1].tobytes(): row for row in (() if spare is None else spare)}
        self._stages: Asks[None] | None = None
        self._course: Course | None = None
        self.request: np.ndarray | None = None  # the next batch, or None at the end

    def note(self, caveat: Caveat) -> None:
        """Add to the caveats in its report."""
        self._caveats |= caveat

    def arrays(self) -> dict[str, Any]:
        """Return the arguments that make it again."""
        x, logp = self._paid if self._stages is None else (self.pool.asked, self.pool.exact_logp)
        spare = np.reshape(list(self._spare.values()), (-1, x.shape[1] + 1))
        return {
            "seed": self.seed,
            "x": x,
            "logp": logp,
            "caveats": int(self._caveats),
            "spare": spare,
            "returns": list(self._returns),
            "solved": self._solved if self._stages is None else self._solves_in_pool(),
            "kept": self._kept,
        }

    def _solves_in_pool(self) -> Sequence[Any]:
        pool, rows = self.pool, self.pool.solved_rows
        outputs = np.array([pool.outputs[x.tobytes()] for x in pool.x[rows]])
        return [rows, outputs, pool.shapes] if len(rows) else ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Warmup, tuple(self.arrays().values())

    def resume(self, pipeline: Pipeline, changed: bool = False) -> None:
        """Bring the stages as far as the points paid for take them. `pipeline` may have changed."""
        if self._stages is not None:
            return
        (x, logp), self._returns_begun = self._paid, 0
        pipeline = replace(pipeline, kept=self._kept)
        self._pipeline, self._course = pipeline, Course(pipeline, x[0], logp[0], self.seed)
        self.pool, self.findings = self._course.pool, self._course.findings
        solved_rows, outputs, self.pool.shapes = self._solved or ((), (), [])
        solved = dict(zip(solved_rows, outputs, strict=True))
        stages = self._send(self._course.begin(), None)
        while self.request is not None:
            rows = slice(self.pool.count, self.pool.count + len(self.request))
            if rows.stop > len(x) or not np.allclose(self.request, x[rows], 1e-9, 0):
                break
            for row, point in enumerate(self.request, rows.start):
                if row in solved:
                    self.pool.outputs[point.tobytes()] = solved[row]
            stages = self._take(stages, logp[rows])
        if len(rest := np.column_stack([x, logp])[self.pool.count :]):
            # Another release or processor may ask for other points, and must pay for those.
            if not changed:
                self._caveats |= Caveat.RESTARTED
            self._spare |= {row[:-1].tobytes(): row for row in rest}
        self._stages, self._paid, self._solved = stages, (x[:0], logp[:0]), ()

    def status(self) -> Status | None:
        """Return where it stands, unless it has not begun or has ended."""
        if self._course is None or (self._stages is not None and self.request is None):
            return None
        return status_of(self._course, self._pipeline)

    @property
    def highest(self) -> float:
        """The highest log density that it has seen."""
        return float(np.max(self._paid[1] if self._stages is None else self.pool.exact_logp))

    @property
    def times_back(self) -> int:
        """How often chains have come back to it."""
        return len(self._returns)

    def go_back(self, x: np.ndarray, logp: np.ndarray, calls: float) -> None:
        """Go on after its end, from some draws of the chains. Those need no call."""
        assert self._stages is not None
        paid = np.column_stack([turned(x, self.pool.turn), logp])
        self._spare |= {row[:-1].tobytes(): row for row in paid}
        self._returns.append([x, calls])
        if self.request is None:
            self._stages = self._send(self._stages, None)

    def advance(self, evaluate: Evaluate) -> int:
        """Evaluate the next batch, and return its size."""
        assert self._stages is not None and self.request is not None
        spare = [self._spare.pop(x.tobytes(), None) for x in self.request]
        logp = np.array([np.nan if row is None else row[-1] for row in spare])
        keep = self.pool.add_outputs if self._pipeline.remainders else None
        # The user did not ask to go where the search goes, but sampling goes where learning does.
        new, tolerant = np.isnan(logp), self.pool.stage != Stage.LEARNING
        logp[new] = evaluate(turned(self.request[new], -self.pool.turn), tolerant, keep)
        if np.isnan(logp).any():
            self._caveats |= Caveat.ERRORS
        try:
            self._stages = self._take(self._stages, np.where(np.isnan(logp), -np.inf, logp))
        except BaseException:  # such as an interrupt, which a generator does not survive
            self._paid, self._stages = (self.pool.asked, self.pool.exact_logp), None
            self._solved = self._solves_in_pool()
            raise
        return len(logp)

    def report(self, limits: Limits) -> Report:
        """Return the report so far."""
        found = self.findings
        masses, caveats = np.bincount(labels_of(found.modes), found.mode_masses), found.caveats
        emulation, efficiency, error = self._pipeline.emulation, 0.0, 0.0
        if self._pipeline.remainders is not None:
            emulation = NOT_EMULATED_FOR.get(found.reason, Emulation.UNFINISHED)
        if (proposal := found.proposal) is not None:
            masses, error = proposal.masses, proposal.log_mass_error
            caveats |= proposal.caveats
        if emulation == Emulation.UNFINISHED and (proposal or caveats & Caveat.NO_PROPOSAL):
            emulation = proposal.emulation if proposal else Emulation.POOR_FIT
            efficiency = proposal.efficiency if proposal and emulation == Emulation.USED else 0.0
        if self.request is not None:
            caveats |= Caveat.LEARNING_CUT
        masses = np.sort(masses[masses > 0])[::-1]
        calls = np.bincount(self.pool.stages[limits.contain(self.pool.x)], minlength=len(Stage))
        counts = found.restarts, found.screened, len(masses), tuple(calls.tolist())
        return Report(
            self.seed,
            caveats | self._caveats,
            found.reason,
            *counts,
            tuple(masses),
            emulation,
            efficiency,
            error,
        )

    def _take(self, stages: Asks[None], logp: np.ndarray) -> Asks[None]:
        assert self.request is not None
        self.pool.add(self.request, logp)
        return self._send(stages, rounded_logp(logp))

    def _send(self, stages: Asks[None], logp: Any) -> Asks[None]:
        """Get the next request, and return the stages that made it."""
        with one_thread(), np.errstate(all="ignore"):
            try:
                self.request = stages.send(logp)
                while not len(self.request):
                    self.request = stages.send(np.zeros(0))
                return stages
            except StopIteration:
                self.request = None
        if self._course is None or self._returns_begun == len(self._returns):
            return stages
        self._returns_begun += 1
        return self._send(self._course.go_back(*self._returns[self._returns_begun - 1]), None)
