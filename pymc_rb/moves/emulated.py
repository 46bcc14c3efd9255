"""The emulated move: the chain swaps places with a replica that follows the emulated posterior.

Write p for the true posterior, q for the emulated one, and r = p / q. A chain at x has replicas
y_1 ... y_n beside it, and together they sample p(x) q(y_1) ... q(y_n). Moving the replicas costs no
calls. Swapping x with one of them is a Metropolis step that is accepted with the chance
min(1, r(y) / r(x)), and costs the one call at y. So x follows p, whatever the emulator is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_rb.approximation.emulated_density import EmulatedDensity
from pymc_rb.approximation.emulator import Emulator
from pymc_rb.model.block import Limits
from pymc_rb.model.remainder import Remainders
from pymc_rb.moves.base import IMPLAUSIBLE, UNDRAWN, Batch
from pymc_rb.moves.learned import LOG_ZERO, LearnedMove
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.replicas import Metrics, Replicas
from pymc_rb.moves.scales import Scales
from pymc_rb.numerics.blas import one_thread
from pymc_rb.numerics.rounding import rounded_logp
from pymc_rb.stored.record import MoveKind

REPLICAS = 128  # of each chain, whose calls can all run at once; a batch has a move for each
SPARE_REPLICAS = 32  # for xi, when a batch has no more proposals for it to borrow


class EmulatedProposal(NamedTuple):
    """The emulators, and how replicas move under them.

    `shapes` are those of the boxes' outputs, and `example` is a point followed by its outputs.
    `log_mass` is the log of the emulated density's integral.
    """

    emulators: list[Emulator]
    shapes: list[np.ndarray]
    example: np.ndarray
    metrics: Metrics
    transitions: int  # after which a replica has forgotten where it was
    log_mass: float


@dataclass
class Emulated(DataClassState):
    """One chain's proposal and replicas, and the walk with its share of the moves."""

    proposal: EmulatedProposal
    replicas: np.ndarray
    spare_replicas: np.ndarray
    scales: Scales
    walk_share: float


class _DensityAfterSteps(NamedTuple):
    """What the kernel needs of a proposal, as a `LearnedProposal` has it."""

    mode: np.ndarray
    log_q: Callable[[np.ndarray], float]


class EmulatedMove(LearnedMove):
    """A `LearnedMove`, unless a chain's `tuned` is `Emulated`."""

    def __init__(self, walk: RandomWalk, remainders: Remainders) -> None:
        super().__init__(
            walk.block, np.ones(walk.block.size, bool), walk.scales, None, walk.interval
        )
        self._remainders = remainders

    def draw(self, rng: np.random.Generator, count: int, tuned: Any, limits: Limits) -> Batch:
        """Return `count` moves. Move i proposes replica i, unless it is a step of the walk."""
        if not isinstance(tuned, Emulated):
            return super().draw(rng, count, tuned, limits)
        batch = self.draw_for_xi(rng, count, tuned, limits)
        tuned.replicas = self._propose(rng, batch, tuned.proposal, tuned.replicas)
        return batch

    def draw_for_xi(
        self, rng: np.random.Generator, count: int, tuned: Any, limits: Limits
    ) -> Batch:
        """Return the walk's steps, with the other moves among them UNDRAWN."""
        batch = super().draw_for_xi(rng, count, tuned, limits)
        if isinstance(tuned, Emulated):
            batch.moves.kind[rng.random(count) >= tuned.walk_share] = UNDRAWN
        return batch

    def complete(self, rng: np.random.Generator, batch: Batch, tuned: Any) -> None:
        """Draw xi's further proposals from the spare replicas, which no chain ever swaps with."""
        if not isinstance(tuned, Emulated):
            return super().complete(rng, batch, tuned)
        tuned.spare_replicas = self._propose(rng, batch, tuned.proposal, tuned.spare_replicas)

    def left_behind(self, tuned: Any, moves: np.ndarray, x: np.ndarray) -> None:
        """Finish each swap, by giving the replica the point that the chain has left."""
        if isinstance(tuned, Emulated):
            tuned.replicas[moves] = x

    def batch_size(self, tuned: Any) -> int:
        """Return how many moves to draw at a time."""
        return len(tuned.replicas) if isinstance(tuned, Emulated) else super().batch_size(tuned)

    def log_q(self, x: np.ndarray, tuned: Any) -> float:
        """Return the emulated posterior's log density at x."""
        if not isinstance(tuned, Emulated):
            return super().log_q(x, tuned)
        with one_thread():
            (logp,) = rounded_logp(self._density(tuned.proposal)(x[None])[0])
        return float(logp - tuned.proposal.log_mass) if logp > -np.inf else LOG_ZERO

    def after_steps(self, tuned: Any) -> Any:
        """Return the proposal, whose density is needed wherever a step leads."""
        if not isinstance(tuned, Emulated):
            return super().after_steps(tuned)
        return _DensityAfterSteps(np.zeros(1), lambda x: self.log_q(x, tuned))

    def scales_of(self, tuned: Any) -> Scales:
        """Return the walk's part."""
        return tuned.scales if isinstance(tuned, Emulated) else super().scales_of(tuned)

    def _density(self, proposal: EmulatedProposal) -> EmulatedDensity:
        remainder = self._remainders.for_outputs(proposal.shapes, proposal.example)
        return EmulatedDensity(remainder, proposal.emulators)

    def _propose(
        self, rng: np.random.Generator, batch: Batch, proposal: EmulatedProposal, x: np.ndarray
    ) -> np.ndarray:
        """Move replicas on from x, fill UNDRAWN moves with them, and return where they are."""
        with one_thread(), np.errstate(all="ignore"):
            replicas = Replicas(self._density(proposal), x)
            for _ in range(proposal.transitions):
                replicas.advance(proposal.metrics, rng)
        moves = batch.moves
        rows = np.flatnonzero(moves.kind[: len(x)] == UNDRAWN)
        moves.step[rows], moves.kind[rows] = replicas.x[rows], MoveKind.EMULATED
        moves.log_q[rows] = np.fmax(replicas.logp[rows] - proposal.log_mass, LOG_ZERO)
        moves.logp[rows[replicas.logp[rows] == -np.inf]] = IMPLAUSIBLE
        batch.noise[rows], batch.target[rows] = np.nan, replicas.mode[rows]
        return replicas.x
