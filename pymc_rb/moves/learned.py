"""The learned proposal: independent draws from fitted maps, in place of most of the walk's steps.

Which kind a move is does not depend on the state, so the two make one Metropolis-Hastings
kernel. Each move is accepted by its own kind's ratio.
"""

from dataclasses import dataclass

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_rb.approximation.triangular import Maps
from pymc_rb.moves.base import Batch
from pymc_rb.record import MoveKind


@dataclass
class Learned(DataClassState):
    """The proposal, and the share of moves that stay with the walk."""

    maps: Maps
    walk_share: float

    def mix_into(self, batch: Batch, rng: np.random.Generator) -> None:
        """Replace moves of a fresh batch of the walk's."""
        moves = batch.moves
        rows = np.flatnonzero(rng.random(len(moves.uniform)) >= self.walk_share)
        moves.step[rows] = points = self.maps.draw(rng, len(rows))
        moves.log_q[rows], moves.kind[rows] = self.maps.logpdf(points), MoveKind.LEARNED
        batch.noise[rows] = np.nan
