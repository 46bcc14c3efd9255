"""The learned move: independent draws from fitted maps, in place of most of a walk's steps.

Which kind a move is does not depend on the state, so the two make one Metropolis-Hastings
kernel. Each move is accepted by its own kind's ratio.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_rb.approximation.triangular import Maps, log_densities
from pymc_rb.model.block import Limits
from pymc_rb.moves.base import IMPLAUSIBLE, UNDRAWN, Batch, Move
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.scales import Scales, scales_for
from pymc_rb.numerics.angles import turned
from pymc_rb.numerics.compiling import inlined
from pymc_rb.stored.record import MoveKind

SHORTEST_BATCH = 128  # xi borrows proposals from within a batch
LOG_ZERO = -1e4  # added to log q where nothing is proposed; the record needs a finite number


class LearnedProposal(NamedTuple):
    """Fitted maps, whose draws are rejected without a call unless within `low` and `high`.

    That spares a solver the far ends of heavy tails. The walk can still go there. The maps and the
    range are for coordinates that have been turned back by `turn`, which is 0 but for angles.
    """

    maps: Maps
    low: np.ndarray
    high: np.ndarray
    mode: np.ndarray  # that each map belongs to
    turn: np.ndarray

    @classmethod
    def empty(cls) -> "LearnedProposal":
        """Return no proposal, in the types that compiled code expects."""
        return cls(Maps.empty(), np.zeros(0), np.zeros(0), np.zeros(0, np.int64), np.zeros(0))

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return whether each row is in range."""
        return ((self.low <= points) & (points <= self.high)).all(axis=-1)

    def log_q(self, x: np.ndarray) -> float:
        """Return the log density with which x is proposed and tried."""
        x = turned(x, self.turn)
        return float(self.maps.logpdf(x[None])[0]) + (0.0 if self.contains(x) else LOG_ZERO)


@inlined
def compiled_log_q(proposal: LearnedProposal, x: np.ndarray) -> float:
    """Do `LearnedProposal.log_q` in compiled code."""
    on_circle = (proposal.turn != 0) & (-np.pi <= x) & (x < np.pi)
    x = np.where(on_circle, (x - proposal.turn + np.pi) % (2 * np.pi) - np.pi, x)
    inside = ((proposal.low <= x) & (x <= proposal.high)).all()
    return log_densities(proposal.maps, x.reshape(1, -1))[0] + (0.0 if inside else LOG_ZERO)


@dataclass
class Learned(DataClassState):
    """What one chain has learnt: the proposal, and the walk with its share of the moves."""

    proposal: LearnedProposal
    scales: Scales
    walk_share: float


def learned_for(
    proposal: LearnedProposal, walk: RandomWalk, walk_share: float, _rng: np.random.Generator
) -> Learned:
    """Return one chain's state. The walk's steps follow the heaviest map."""
    root = proposal.maps.root[proposal.maps.log_weight.argmax()]
    return Learned(proposal, scales_for(root, walk.joint), walk_share)


class ProposalAndWalk(Move[Batch]):
    """What the moves from warm-up share. Their `tuned` has `scales` and a `walk_share`."""

    def __init__(self, walk: RandomWalk) -> None:
        self.block, self._walk = walk.block, walk

    def draw_for_xi(
        self, rng: np.random.Generator, count: int, tuned: Any, limits: Limits
    ) -> Batch:
        """Return the walk's steps, with the independent moves among them UNDRAWN."""
        batch = self._walk.draw(rng, count, tuned.scales, limits)
        batch.moves.kind[rng.random(count) >= tuned.walk_share] = UNDRAWN
        return batch

    def typical_step(self, tuned: Any) -> float:
        """Return the walk's."""
        return self._walk.typical_step(tuned.scales)


class LearnedMove(ProposalAndWalk):
    """The move of a chain whose `tuned` is `Learned`."""

    def draw(self, rng: np.random.Generator, count: int, tuned: Learned, limits: Limits) -> Batch:
        """Return `count` moves."""
        batch = self.draw_for_xi(rng, count, tuned, limits)
        self.complete(rng, batch, tuned)
        return batch

    def complete(self, rng: np.random.Generator, batch: Batch, tuned: Learned) -> None:
        """Draw the independent moves. Each has its mode as its `target`."""
        moves, proposal = batch.moves, tuned.proposal
        rows = np.flatnonzero(moves.kind == UNDRAWN)
        points, which = proposal.maps.draw_labelled(rng, len(rows))
        moves.step[rows], moves.kind[rows] = turned(points, -proposal.turn), MoveKind.LEARNED
        moves.log_q[rows] = proposal.maps.logpdf(points)
        moves.logp[rows[~proposal.contains(points)]] = IMPLAUSIBLE
        batch.noise[rows], batch.target[rows] = np.nan, proposal.mode[which]

    def batch_size(self, tuned: Learned) -> int:
        """Return how many moves to draw at a time."""
        return max(super().batch_size(tuned), SHORTEST_BATCH)

    def log_q(self, x: np.ndarray, tuned: Learned) -> float:
        """Return the proposal's log density at x."""
        return tuned.proposal.log_q(x)

    def after_steps(self, tuned: Learned) -> LearnedProposal:
        """Return the proposal, whose density is needed wherever a step leads."""
        return tuned.proposal

    def for_new_data(self, tuned: Learned) -> Learned:
        """Give the walk half of the moves, as the proposal may no longer fit."""
        return replace(tuned, walk_share=max(tuned.walk_share, 0.5))

    def tries(self, y: np.ndarray, tuned: Learned) -> np.ndarray:
        """Return whether each point is in range."""
        return tuned.proposal.contains(turned(y, tuned.proposal.turn))
