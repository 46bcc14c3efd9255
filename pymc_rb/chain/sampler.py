"""Advancing a chain and writing its record.

`Sampler` is what all chains of a run share and `Chain` is the state of one. Random numbers
are drawn in batches of fixed size, so a chain does not depend on how it is cut into calls.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np

from pymc_rb.boxes.errors import Untrustworthy, WorkerDied
from pymc_rb.chain import kernel, native
from pymc_rb.chain.columns import Columns
from pymc_rb.chain.kernel import Path, Weights
from pymc_rb.chain.rows import rows_of, standing_rows
from pymc_rb.chain.state import Chain, Stream
from pymc_rb.model.block import Block, Limits
from pymc_rb.model.data_check import refuse_impossible_data
from pymc_rb.model.density import RAISED, Density
from pymc_rb.model.evaluator import Evaluator
from pymc_rb.model.noise import noise_penalty, refuse_if_stateful
from pymc_rb.moves.base import Batch, Move, Moves
from pymc_rb.moves.learned import LearnedProposal
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.walk_tuning import moves_per_draw
from pymc_rb.numerics import heartbeat
from pymc_rb.numerics.angles import turned
from pymc_rb.stored import report
from pymc_rb.stored.record import MoveKind, Rows
from pymc_rb.warmup import handover
from pymc_rb.warmup.course import Pipeline
from pymc_rb.warmup.pipeline import Warmup
from pymc_rb.warmup.pool import Outputs

# Each tuning draw grants warm-up this many calls per coordinate, counting at least ten, and more
# with a longer search. So `tune` is a ceiling, as PyMC 5 does not say how long tuning will be.
CALLS_PER_COORDINATE, LEAST_COORDINATES = 10, 10
COMPLETED_AT_ONCE = 32  # of xi's moves; each return to Python costs about as much as drawing those
_NO_PROPOSAL = LearnedProposal.empty()

Spread = Callable[[Callable[[slice], None], int], None]
"""Applies a function to slices that between them cover so many rows."""


def _in_this_thread(function: Callable[[slice], None], count: int) -> None:
    function(slice(count))


@dataclass(frozen=True)
class Sampler:
    """A model's block with its density, move and settings."""

    block: Block
    evaluator: Evaluator
    move: Move
    columns: Columns
    k: float
    control_variate: bool
    pipeline: Pipeline | None = None  # if the block is a whole model
    spread: Spread = _in_this_thread  # over threads, a compiled density's batches in warm-up
    learnt_moves: dict[type, Move] = field(
        default_factory=dict
    )  # by the `tuned` that warm-up gives

    has_xi = True
    draws_per_call = 1  # at most

    @property
    def density(self) -> Density:
        """The density itself, apart from how its calls are made."""
        return self.evaluator.density

    @property
    def runs_compiled(self) -> bool:
        """Whether the kernel can run compiled: neither the density nor the proposal is Python."""
        return self.evaluator.is_native and self.move.compiles

    @property
    def emulates(self) -> bool:
        """Whether warm-up tries to emulate the boxes."""
        return self.pipeline is not None and self.pipeline.remainders is not None

    @property
    def grant(self) -> float:
        """The calls that each tuning draw allows a whole model's warm-up."""
        effort = max(cast(Pipeline, self.pipeline).effort, 1)
        return effort * CALLS_PER_COORDINATE * max(LEAST_COORDINATES, self.block.size)

    @property
    def calls_per_tuning_draw(self) -> int:
        """The calls of a draw that tunes the move."""
        return moves_per_draw(self.block.size)

    def move_of(self, chain: Chain) -> Move:
        """Return the move that a chain makes at present."""
        return self.learnt_moves.get(type(chain.tuned), self.move)

    def compile(self) -> None:
        """Compile or load the kernel now, so that forked workers need not each do so."""
        if self.runs_compiled:
            size, none, table = self.block.size, np.zeros(0), self.density.table
            limits = Limits(none.astype(np.int64), none, none, none.astype(bool))
            moves, path = Moves.steps(np.zeros((0, size)), none), Path.empty(0, size)
            native.walk(table, None, limits, moves, _NO_PROPOSAL, path)
            native.weigh(
                table, None, limits, moves, moves, path, Weights.unit(0), 0.0, True, none, 0
            )

    def new_chain(self, x: np.ndarray, rng: np.random.Generator, limits: Limits) -> Chain:
        """Return a chain at x, whose density is yet to be set."""
        main, extra, spare = rng.spawn(3)
        moved, seed = np.zeros(len(x), dtype=bool), int(spare.integers(2**52))
        tuned, tuning = self.move.untuned(), self.move.tuning()
        return Chain(x, limits, Stream(main), Stream(extra), tuned, tuning, moved, seed)

    def start(self, x: np.ndarray, rng: np.random.Generator, limits: Limits) -> Chain:
        """Return a chain at x, ready to advance."""
        chain = self.new_chain(x, rng, limits)
        chain.beside = bool(self.block.others)
        self.place(chain, x)
        if chain.logp == -np.inf:
            chain.unrecorded_evaluations += refuse_impossible_data(self.evaluator, x)
        self.move.check_start(x, partial(self._probe, chain))
        self.begin_warmup(chain)
        return chain

    def begin_warmup(self, chain: Chain) -> None:
        """Set up what a whole model's warm-up does beyond tuning the move."""
        if self.pipeline is not None:
            chain.warmup = Warmup(
                chain.seed, chain.x[None], np.array([chain.logp]), kept=self.pipeline.kept
            )

    def place(self, chain: Chain, x: np.ndarray) -> None:
        """Put the chain at x and evaluate the density there afresh."""
        # These rest on a density that stays put, so only the walk is tuned from here on.
        chain.warmup = chain.sweep_starts = None
        if x is not chain.x or not chain.moves:
            chain.log_q = self.move_of(chain).log_q(x, chain.tuned)
        logp = self.evaluator(x)
        chain.x, chain.logp = x, logp if RAISED < logp < np.inf else -np.inf
        chain.unrecorded_evaluations += 1

    def follow_data(self, chain: Chain, x: np.ndarray, draws: int) -> None:
        """Go back to x, which the chain reached after `draws` kept draws, under new data."""
        chain.limits = self.block.limits()
        if draws:
            # Draws made ahead spent a number of moves that depends on the clock.
            chain.main = Stream(np.random.default_rng([chain.seed, draws]))
            chain.draws, chain.beside = draws, True
            chain.tuned = self.move_of(chain).for_new_data(chain.tuned)
        self.place(chain, x)

    def advance(
        self, chain: Chain, count: int, tuning: bool, calls: Callable[[], int] | None = None
    ) -> tuple[np.ndarray, Rows]:
        """Return the positions and the record of the next 1 to `count` draws.

        `calls` gives the cost of a single draw, where that is not the density's evaluations.
        """
        if not tuning and not chain.draws:
            self._end_tuning(chain)
        if chain.warmup is not None or (tuning and self.move_of(chain).after_steps(chain.tuned)):
            count = count if chain.warmup is None else self._warm_up(chain, chain.warmup, count)
            rows = standing_rows(chain, count)
            drawn = rows["position"]
        else:
            if not chain.main.left:
                # Between batches, so that it does not matter how the chain is cut into calls.
                if tuning or chain.beside:
                    self._probe_noise(chain)
                self._refill_main(chain)
            drawn, rows = self._draw(chain, count, tuning)
        if calls is not None:
            rows["evaluations"], chain.unrecorded_evaluations = np.array([calls()]), 0
        rows["scaling"] = np.full(len(drawn), self.move_of(chain).typical_step(chain.tuned))
        vector = np.zeros(report.LENGTH, np.float32) if chain.report is None else chain.report
        rows[report.FIELD] = np.broadcast_to(vector, (len(drawn), report.LENGTH))
        return drawn, rows | chain.count_rows(rows["evaluations"], tuning)

    def take_over(self, chain: Chain, warmup: Warmup) -> None:
        """Give a chain a start and moves from a warm-up, which may be unfinished."""
        warmup.resume(cast(Pipeline, self.pipeline))
        pool, findings = warmup.pool, warmup.findings
        rng = np.random.default_rng([chain.seed, 0, 1])
        row = handover.start_row(pool, findings, rng)
        x = turned(pool.x[row], -pool.turn)
        x = (x if findings.proposal else self.block.floored(x)).copy()
        chain.moved |= x != chain.x
        chain.x, chain.logp = x, float(pool.exact_logp[row])
        chain.noise.sd, chain.report = findings.noise_sd, warmup.report(chain.limits).vector()
        walk = cast(RandomWalk, self.move)
        chain.tuned = handover.moves_for(pool, findings, walk, row, rng) or chain.tuned
        if findings.modes and findings.proposal is None:
            chain.tuning.go_on_from(chain.tuned)

    def advance_warmup(self, chain: Chain, warmup: Warmup) -> int:
        """Evaluate a warm-up's next batch, and return its size."""
        noise_before = warmup.findings.noise_sd
        calls = warmup.advance(partial(self.evaluate, chain))
        if warmup.findings.noise_sd not in (0.0, noise_before):
            points = handover.best_and_typical(warmup.pool)
            chain.unrecorded_evaluations += refuse_if_stateful(self.evaluator.here, *points)
        if warmup.findings.reason and chain.report is None:  # the user is told of tempering at once
            chain.report = warmup.report(chain.limits).vector()
        return calls

    def _warm_up(self, chain: Chain, warmup: Warmup, count: int) -> int:
        """Spend a tuning draw's calls; return 1 plus the idle draws after it, up to `count`."""
        warmup.resume(cast(Pipeline, self.pipeline))
        if warmup.request is None:
            return count
        grant = self.grant
        chain.credit += grant
        while chain.credit > 0 and warmup.request is not None:
            chain.credit -= self.advance_warmup(chain, warmup)
        if warmup.request is None and warmup.findings.proposal is None:
            self.take_over(chain, warmup)
            chain.warmup = None  # the remaining draws tune the walk
            return 1
        idle = min(count - 1, int(-chain.credit // grant)) if chain.credit < 0 else 0
        chain.credit += idle * grant
        return 1 + idle

    def evaluate(
        self,
        chain: Chain,
        points: np.ndarray,
        tolerant: bool = False,
        keep: Callable[[np.ndarray, Outputs], None] | None = None,
    ) -> np.ndarray:
        """Return each row's log density: -inf if it has none, NaN if it raises and `tolerant`.

        Each point is handed to `keep`, with the boxes' outputs there.
        """
        rows = np.flatnonzero(chain.limits.contain(points))
        logp = np.full(len(points), -np.inf)
        chain.unrecorded_evaluations += len(rows)
        if self.density.compiles:
            tried, found, table = points[rows], np.empty(len(rows)), self.density.table
            with suppress(native.DensityRaised):
                self.spread(lambda at: native.evaluate_rows(table, tried[at], found[at]), len(rows))
                logp[rows], rows = found, rows[:0]
        self.evaluator.expect(points[rows])
        failed = []
        for row in rows:
            heartbeat.beat()
            try:
                logp[row], outputs, _ = self.evaluator.evaluate(points[row].copy())
            except Exception as error:
                if not tolerant or isinstance(error, WorkerDied | Untrustworthy):
                    raise
                failed.append(row)
                continue
            if keep is not None:
                keep(points[row], outputs)
        chain.raised += int(np.sum(logp == RAISED))
        logp = np.where((logp > RAISED) & (logp < np.inf), logp, -np.inf)
        logp[failed] = np.nan
        return logp

    def look_ahead(self, chain: Chain, count: int) -> None:
        """Tell the evaluator of the independent proposals among the next `count` kept draws."""
        if not chain.draws:
            self._end_tuning(chain)
        if not (chain.main.left or chain.beside):
            self._refill_main(chain)
        if chain.main.left:
            self._announce(chain, chain.main.ahead(count).moves)

    def _announce(self, chain: Chain, moves: Moves) -> None:
        points = moves.step[(moves.kind != 0) & np.isnan(moves.logp) & (moves.log_q < np.inf)]
        self.evaluator.expect(points[chain.limits.contain(points)])

    def _probe_noise(self, chain: Chain) -> None:
        """Measure the density's noise, if that is due after so many moves."""
        calls = chain.noise.probe(self.evaluator, chain.x, chain.logp, chain.moves)
        chain.unrecorded_evaluations += calls

    def _draw(self, chain: Chain, count: int, tuning: bool) -> tuple[np.ndarray, Rows]:
        count = min(count, chain.main.left // chain.stride)
        ahead, batch = chain.main.ahead(chain.main.left), chain.main.ahead(count * chain.stride)
        path = self._walk(chain, batch)
        whole_kernel = not (tuning or chain.beside)
        weights = self._weigh(chain, path, ahead.moves) if whole_kernel else Weights.unit(count)
        rows = rows_of(path, batch, weights, chain.stride)
        if chain.tuning is not None:
            self._learn(chain, path)
        if whole_kernel:  # one proposal ahead: a row holds the proposal made *from* its draw
            return rows["position"], rows
        return np.where(rows["accepted"][:, None], rows["proposal"], rows["position"]), rows

    def _probe(self, chain: Chain, x: np.ndarray) -> float:
        # A black box need not cope where no proposal goes.
        return self.evaluate(chain, x[None], tolerant=True)[0]

    def _end_tuning(self, chain: Chain) -> None:
        if chain.warmup is not None and chain.warmup_evaluations:
            self.take_over(chain, chain.warmup)
        chain.warmup = None
        if chain.logp == -np.inf:
            raise ValueError(
                "The log density is not finite at the starting point, and warm-up found no point "
                "where it is. Look for a NaN in the data, also in those that a black box reads by "
                "itself. Otherwise pass valid initvals=; model.debug() shows which term fails."
            )
        if chain.tuning is not None:
            chain.tuning, chain.stride, chain.lessons = None, 1, []
            chain.main.batch, chain.log_q = None, self.move_of(chain).log_q(chain.x, chain.tuned)

    def _refill_main(self, chain: Chain) -> None:
        stream = chain.main
        if chain.tuning is None:
            self._refill(chain, stream, self.move_of(chain).draw)
        else:
            stream.batch, chain.stride = chain.tuning.next_batch(
                self.move, stream.rng, chain.limits
            )
            stream.used = 0

    def _refill(self, chain: Chain, stream: Stream, draw: Callable[..., Any]) -> None:
        count = self.move_of(chain).batch_size(chain.tuned)
        stream.batch, stream.used = draw(stream.rng, count, chain.tuned, chain.limits), 0

    def _learn(self, chain: Chain, path: Path) -> None:
        """Note a stretch of tuning moves. `_adapt` acts on them at the end of their batch."""
        last = np.arange(chain.stride, len(path.logp), chain.stride)
        ends = np.where(path.accepted[last - 1], last, path.source[last - 1])
        acceptance = np.minimum(path.acceptance * noise_penalty(chain.noise.sd), 1.0)
        chain.lessons.append((acceptance, path.point[ends], path.point[last], path.logp[last]))
        self._adapt(chain)

    def _adapt(self, chain: Chain) -> None:
        if not chain.main.left:
            lessons = map(np.concatenate, zip(*chain.lessons, strict=True))
            chain.tuning.learn(self.move, chain.limits, chain.main.batch, *lessons)
            chain.logp -= chain.noise.discount(chain.stirred)
            chain.tuned, chain.lessons, chain.stirred = chain.tuning.scales, [], False

    def _run(self, name: str, chain: Chain, stream: Stream, *arguments: Any) -> Any:
        """Call a kernel function, compiled if possible."""
        if not self.runs_compiled:
            custom = self.move.proposer(stream.rng)
            return getattr(kernel, name)(self.evaluator, custom, chain.limits, *arguments)
        with suppress(native.DensityRaised):
            return getattr(native, name)(self.density.table, None, chain.limits, *arguments)
        self.density.raise_failure()

    def _walk(self, chain: Chain, batch: Batch) -> Path:
        moves, count = batch.moves, len(batch.target)
        if self.evaluator.dispatcher.horizon and moves.kind.any():
            self._announce(chain, moves)
        path = Path.empty(count, self.block.size)
        path.point[0], path.logp[0], path.log_q[0] = chain.x, chain.logp, chain.log_q
        learned = self.move_of(chain).after_steps(chain.tuned) or _NO_PROPOSAL
        end = self._run("walk", chain, chain.main, moves, learned, path)
        taken = np.flatnonzero(path.accepted & (moves.kind != MoveKind.STEP))
        self.move_of(chain).left_behind(
            chain.tuned, chain.main.used + taken, path.point[path.source[taken]]
        )
        if end and not chain.moved.all():
            chain.moved |= (path.point[1:][path.accepted] != chain.x).any(axis=0)
        chain.x, chain.logp, chain.log_q = path.point[end].copy(), path.logp[end], path.log_q[end]
        chain.moves += count
        chain.raised += int(path.raised.sum())
        chain.main.used += count
        chain.stirred |= bool(end)
        return path

    def _weigh(self, chain: Chain, path: Path, ahead: Moves) -> Weights:
        count, stream, done = len(path.source), chain.extra, 0
        out, settings = Weights.unit(count), (self.k, self.control_variate, chain.carry)
        if not (ahead.kind >= MoveKind.LEARNED).any():
            # Borrowing ties neighbouring sojourns together. A user's own proposal stays as in
            # the paper.
            ahead = ahead.part(slice(0))
        while done < count:
            if not stream.left:
                self._refill(chain, stream, self.move_of(chain).draw_for_xi)
            extra = stream.ahead(stream.left).moves
            done, used = self._run("weigh", chain, stream, extra, ahead, path, out, *settings, done)
            stream.used += int(used)
            if done < count and stream.left:  # there was nothing left to borrow
                self.move_of(chain).complete(
                    stream.rng, stream.ahead(COMPLETED_AT_ONCE), chain.tuned
                )
        return out
