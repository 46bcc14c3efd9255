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

from pymc_rb.approximation.emulated_density import EmulatedDensity, Part, whole_boxes
from pymc_rb.approximation.emulator import Emulator
from pymc_rb.model.block import Limits
from pymc_rb.model.remainder import Remainders
from pymc_rb.moves.base import IMPLAUSIBLE, UNDRAWN, Batch
from pymc_rb.moves.learned import LOG_ZERO, ProposalAndWalk
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.replicas import Metrics, Replicas
from pymc_rb.moves.scales import Scales, scales_for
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
    parts: list[Part] | None = None  # that the emulators are of, unless those are whole boxes


@dataclass
class Emulated(DataClassState):
    """One chain's proposal and replicas, and the walk with its share of the moves."""

    proposal: EmulatedProposal
    replicas: np.ndarray
    spare_replicas: np.ndarray
    scales: Scales
    walk_share: float


def emulated_for(
    proposal: EmulatedProposal,
    draws: np.ndarray,
    walk: RandomWalk,
    walk_share: float,
    rng: np.random.Generator,
) -> Emulated:
    """Return one chain's state, with replicas from among some draws of the emulated posterior."""
    scales = scales_for(proposal.metrics.root[proposal.metrics.log_weight.argmax()], walk.joint)
    replicas = rng.choice(draws, REPLICAS + SPARE_REPLICAS, replace=False)
    # An emulator is right further out than a fitted density is, so the walk is needed less.
    return Emulated(proposal, replicas[:REPLICAS], replicas[REPLICAS:], scales, walk_share / 2)


class _DensityAfterSteps(NamedTuple):
    """What the kernel needs of a proposal, as a `LearnedProposal` has it."""

    mode: np.ndarray
    log_q: Callable[[np.ndarray], float]


class EmulatedMove(ProposalAndWalk):
    """The move of a chain whose `tuned` is `Emulated`."""

    def __init__(self, walk: RandomWalk, remainders: Remainders) -> None:
        super().__init__(walk)
        self._remainders = remainders

    def draw(self, rng: np.random.Generator, count: int, tuned: Emulated, limits: Limits) -> Batch:
        """Return `count` moves. Move i proposes replica i, unless it is a step of the walk."""
        batch = self.draw_for_xi(rng, count, tuned, limits)
        tuned.replicas = self._propose(rng, batch, tuned.proposal, tuned.replicas)
        return batch

    def complete(self, rng: np.random.Generator, batch: Batch, tuned: Emulated) -> None:
        """Draw xi's further proposals from the spare replicas, which no chain ever swaps with."""
        tuned.spare_replicas = self._propose(rng, batch, tuned.proposal, tuned.spare_replicas)

    def left_behind(self, tuned: Emulated, moves: np.ndarray, x: np.ndarray) -> None:
        """Finish each swap, by giving the replica the point that the chain has left."""
        tuned.replicas[moves] = x

    def batch_size(self, tuned: Emulated) -> int:
        """Return how many moves to draw at a time."""
        return len(tuned.replicas)

    def log_q(self, x: np.ndarray, tuned: Emulated) -> float:
        """Return the emulated posterior's log density at x."""
        with one_thread():
            (logp,) = rounded_logp(self.density(tuned.proposal)(x[None])[0])
        return float(logp - tuned.proposal.log_mass) if logp > -np.inf else LOG_ZERO

    def after_steps(self, tuned: Emulated) -> Any:
        """Return the proposal, whose density is needed wherever a step leads."""
        return _DensityAfterSteps(np.zeros(1), lambda x: self.log_q(x, tuned))

    def for_new_data(self, tuned: Emulated) -> Scales:
        """Go on as a walk, since the replicas are of the old posterior."""
        return tuned.scales

    def density(self, proposal: EmulatedProposal) -> EmulatedDensity:
        """Return the emulated posterior."""
        remainder = self._remainders.for_outputs(proposal.shapes, proposal.example)
        return EmulatedDensity(
            remainder, proposal.parts or whole_boxes(remainder), proposal.emulators
        )

    def _propose(
        self, rng: np.random.Generator, batch: Batch, proposal: EmulatedProposal, x: np.ndarray
    ) -> np.ndarray:
        """Move replicas on from x, fill UNDRAWN moves with them, and return where they are."""
        with one_thread(), np.errstate(all="ignore"):
            replicas = Replicas(self.density(proposal), x, proposal.metrics)
            for _ in range(proposal.transitions):
                replicas.advance(rng)
        moves = batch.moves
        rows = np.flatnonzero(moves.kind[: len(x)] == UNDRAWN)
        moves.step[rows], moves.kind[rows] = replicas.x[rows], MoveKind.EMULATED
        moves.log_q[rows] = np.fmax(replicas.logp[rows] - proposal.log_mass, LOG_ZERO)
        moves.logp[rows[replicas.logp[rows] == -np.inf]] = IMPLAUSIBLE
        batch.noise[rows], batch.target[rows] = np.nan, proposal.metrics.mode[replicas.which[rows]]
        return replicas.x
