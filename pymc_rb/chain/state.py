"""The state of one chain: arrays and numbers, which can be copied, sent and saved."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_rb.chain.noise import Noise
from pymc_rb.model.block import Limits
from pymc_rb.moves.base import Batch


@dataclass
class Stream(DataClassState):
    """A source of moves, and how much of its current batch is spent."""

    rng: np.random.Generator
    batch: Batch | None = None
    used: int = 0

    @property
    def left(self) -> int:
        """The number of moves not yet spent."""
        return 0 if self.batch is None else len(self.batch.target) - self.used

    def ahead(self, count: int) -> Batch:
        """Return the next moves, without spending them."""
        assert self.batch is not None
        return self.batch.part(self.used, self.used + count)


@dataclass
class Chain(DataClassState):
    """All that is needed to continue a chain."""

    x: np.ndarray
    limits: Limits
    main: Stream
    extra: Stream  # feeds xi and alpha0, so that they never change the draws
    tuned: Any
    tuning: Any
    moved: np.ndarray
    seed: int
    noise: Noise = field(default_factory=Noise)
    logp: float = -np.inf
    log_q: float = 0.0
    beside: bool = False
    stirred: bool = False  # whether a move was accepted since tuning last learnt
    draws: int = 0
    moves: int = 0
    unrecorded_evaluations: int = 0
    stride: int = 1
    carry: np.ndarray = field(default_factory=lambda: np.array([0.0, 0.0, 1.0, np.nan]))
    lessons: list[tuple[np.ndarray, ...]] = field(default_factory=list)
