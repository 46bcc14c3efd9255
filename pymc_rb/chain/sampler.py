"""Advancing a chain and writing its record.

`Sampler` is what all chains of a run share and `Chain` is the state of one. Random numbers
are drawn in batches of fixed size, so a chain does not depend on how it is cut into calls.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_rb import record
from pymc_rb.chain import kernel, native
from pymc_rb.chain.columns import Columns
from pymc_rb.chain.kernel import Path, Weights
from pymc_rb.chain.state import Chain, Stream
from pymc_rb.model.block import Block, Limits
from pymc_rb.model.density import Density
from pymc_rb.moves.base import Move, Moves
from pymc_rb.record import Rows

BATCH_NUMBERS = 4096


@dataclass(frozen=True)
class Sampler:
    """A model's block with its density, move and settings."""

    block: Block
    density: Density
    move: Move
    columns: Columns
    k: float
    control_variate: bool

    @property
    def runs_compiled(self) -> bool:
        """Whether the kernel can run compiled: neither the density nor the proposal is Python."""
        return self.density.compiles and self.move.compiles

    def compile(self) -> None:
        """Compile or load the kernel now, so that forked workers need not each do so."""
        if self.runs_compiled:
            size, none, table = self.block.size, np.zeros(0), self.density.table
            limits = Limits(none.astype(np.int64), none, none, none.astype(bool))
            moves, path = Moves(np.zeros((0, size)), none, none, False), _empty_path(0, size)
            native.walk(table, None, limits, moves, path)
            native.weigh(
                table, None, limits, moves, path, _unit_weights(0), 0.0, True, none, 0, none
            )

    def start(self, x: np.ndarray, rng: np.random.Generator, limits: Limits) -> Chain:
        """Return a new chain at x."""
        main, extra, spare = rng.spawn(3)
        moved, seed = np.zeros(len(x), dtype=bool), int(spare.integers(2**52))
        tuned, tuning = self.move.untuned(), self.move.tuning()
        chain = Chain(x, limits, Stream(main), Stream(extra), tuned, tuning, moved, seed)
        chain.beside = bool(self.block.others)
        self.place(chain, x)
        self.move.check_start(x, partial(self._probe, chain))
        return chain

    def place(self, chain: Chain, x: np.ndarray) -> None:
        """Put the chain at x and evaluate the density there afresh."""
        if x is not chain.x or not chain.moves:
            chain.log_q = self.move.log_q(x, chain.tuned)
        logp = self.density(x)
        chain.x, chain.logp = x, logp if np.isfinite(logp) else -np.inf
        chain.unrecorded_evaluations += 1

    def follow_data(self, chain: Chain, x: np.ndarray, draws: int) -> None:
        """Go back to x, which the chain reached after `draws` kept draws, under new data."""
        chain.limits = self.block.limits()
        if draws:
            # Draws made ahead spent a number of moves that depends on the clock.
            chain.main = Stream(np.random.default_rng([chain.seed, draws]))
            chain.draws, chain.beside = draws, True
        self.place(chain, x)

    def advance(self, chain: Chain, count: int, tuning: bool) -> tuple[np.ndarray, Rows]:
        """Return the positions and the record of the next 1 to `count` draws."""
        if not tuning and not chain.draws:
            self._end_tuning(chain)
        # Between batches, so that the time does not depend on how the chain is cut into calls.
        if (tuning or chain.beside) and not chain.main.left:
            spent = chain.noise.probe(self.density, chain.x, chain.logp, chain.moves)
            chain.unrecorded_evaluations += spent
        if not chain.main.left:
            self._refill_main(chain)
        stride = chain.stride
        count = min(count, chain.main.left // stride)
        batch = chain.main.ahead(count * stride)
        path = self._walk(chain, batch.moves)
        chain.main.used += count * stride

        whole_kernel = not (tuning or chain.beside)
        weights = self._weigh(chain, path) if whole_kernel else _unit_weights(count)
        rows = _rows(chain, path, batch.noise, weights, tuning)
        if whole_kernel:
            # One proposal ahead: a row holds the proposal made *from* its draw.
            drawn = rows["position"]
        else:
            drawn = np.where(rows["accepted"][:, None], rows["proposal"], rows["position"])
        if chain.tuning is not None:
            acceptance = np.minimum(path.acceptance * chain.noise.allowance, 1.0)
            chain.lessons.append((acceptance, drawn, rows["proposal"], rows["proposal_logp"]))
            if not chain.main.left:
                self._learn(chain)
        chain.draws += 0 if tuning else count
        rows["scaling"] = np.full(count, self.move.typical_step(chain.tuned))
        return drawn, rows

    def _probe(self, chain: Chain, x: np.ndarray) -> float:
        values = x[chain.limits.coordinate]
        if not ((chain.limits.lower <= values) & (values < chain.limits.upper)).all():
            return -np.inf
        chain.unrecorded_evaluations += 1
        try:
            return self.density(x)
        except Exception:  # a black box need not cope where no proposal goes
            return -np.inf

    def _end_tuning(self, chain: Chain) -> None:
        if chain.logp == -np.inf:
            raise ValueError(
                "The log density is not finite at the starting point, and warm-up found no point "
                "where it is. Pass valid initvals=; model.debug() shows which term fails."
            )
        if chain.tuning is not None:
            chain.tuning, chain.stride, chain.lessons = None, 1, []
            chain.main.batch = None

    def _refill_main(self, chain: Chain) -> None:
        if chain.tuning is None:
            self._refill(chain, chain.main)
            return
        chain.main.used = 0
        chain.main.batch, chain.stride = chain.tuning.next_batch(
            self.move, chain.main.rng, chain.limits
        )

    def _refill(self, chain: Chain, stream: Stream) -> None:
        count = max(BATCH_NUMBERS // self.block.size, 16)
        stream.batch, stream.used = self.move.draw(stream.rng, count, chain.tuned, chain.limits), 0

    def _learn(self, chain: Chain) -> None:
        lessons = map(np.concatenate, zip(*chain.lessons, strict=True))
        chain.tuning.learn(self.move, chain.limits, chain.main.batch, *lessons)
        chain.logp -= chain.noise.discount(chain.stirred)
        chain.tuned, chain.lessons, chain.stirred = chain.tuning.scales, [], False

    def _run(self, name: str, chain: Chain, stream: Stream, *arguments: Any) -> Any:
        """Call a kernel function, compiled if possible."""
        if not self.runs_compiled:
            custom = self.move.proposer(stream.rng)
            return getattr(kernel, name)(self.density, custom, chain.limits, *arguments)
        try:
            return getattr(native, name)(self.density.table, None, chain.limits, *arguments)
        except native.DensityRaised:
            pass
        self.density.raise_failure()

    def _walk(self, chain: Chain, moves: Moves) -> Path:
        count = len(moves.uniform)
        path = _empty_path(count, self.block.size)
        path.point[0], path.logp[0], path.log_q[0] = chain.x, chain.logp, chain.log_q
        end = self._run("walk", chain, chain.main, moves, path)
        if end and not chain.moved.all():
            chain.moved |= (path.point[1:][path.accepted] != chain.x).any(axis=0)
        chain.x, chain.logp, chain.log_q = path.point[end].copy(), path.logp[end], path.log_q[end]
        chain.moves += count
        chain.stirred |= bool(end)
        return path

    def _weigh(self, chain: Chain, path: Path) -> Weights:
        count, stream = len(path.source), chain.extra
        out = Weights(
            np.empty(count), np.zeros(count, np.int64), np.empty(count), np.zeros(count, bool)
        )
        done, scratch = 0, np.empty(self.block.size)
        while done < count:
            if not stream.left:
                self._refill(chain, stream)
            extra = stream.ahead(stream.left).moves
            settings = self.k, self.control_variate, chain.carry
            done, used = self._run(
                "weigh", chain, stream, extra, path, out, *settings, done, scratch
            )
            stream.used += int(used)
        return out


def _empty_path(count: int, size: int) -> Path:
    return Path(
        point=np.empty((count + 1, size)),
        logp=np.empty(count + 1),
        log_q=np.empty(count + 1),
        source=np.empty(count, dtype=np.int64),
        acceptance=np.empty(count),
        accepted=np.empty(count, dtype=bool),
        evaluations=np.empty(count, dtype=np.int64),
    )


def _unit_weights(count: int) -> Weights:
    unknown = np.full(count, np.nan)
    return Weights(np.ones(count), np.zeros(count, np.int64), unknown, np.zeros(count, bool))


def _rows(chain: Chain, path: Path, noise: np.ndarray, weights: Weights, tuning: bool) -> Rows:
    """Return the record of a path. A tuning draw of several moves shows its last one."""
    stride, count = chain.stride, len(weights.weight)
    last = slice(stride - 1, None, stride)
    source = path.source[last]
    evaluations = path.evaluations.reshape(count, stride).sum(axis=1)
    evaluations[0] += chain.unrecorded_evaluations
    chain.unrecorded_evaluations = 0
    return {
        "version": np.full(count, record.VERSION),
        "draw": np.full(count, record.TUNING) if tuning else chain.draws + np.arange(count),
        "acceptance": path.acceptance[last],
        "accepted": path.accepted[last],
        "logp": path.logp[source],
        "proposal_logp": path.logp[1:][last],
        "evaluations": evaluations,
        "beside": np.full(count, chain.beside),
        "position": path.point[source],
        "proposal": path.point[1:][last],
        "noise": noise[last],
        **weights._asdict(),
    }
