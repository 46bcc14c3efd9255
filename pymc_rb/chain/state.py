"""The state of one chain: arrays and numbers, which can be copied, sent and saved."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_rb.chain.noise import Noise
from pymc_rb.model.block import Limits
from pymc_rb.stored.record import TUNING, VERSION, Rows
from pymc_rb.warmup.pipeline import Warmup
from pymc_rb.warmup.sweep_starts import SweepStarts


@dataclass
class Stream(DataClassState):
    """A source of moves, and how much of its current batch is spent."""

    rng: np.random.Generator
    batch: Any = None  # of moves or of sweeps
    used: int = 0

    @property
    def left(self) -> int:
        """The number of moves not yet spent."""
        return 0 if self.batch is None else self.batch.size - self.used

    def ahead(self, count: int) -> Any:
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
    tuned: Any  # what its move has learnt; only that kind of move reads it
    tuning: Any  # the move's adaptation, until tuning ends
    moved: np.ndarray
    seed: int
    warmup: Warmup | None = None  # until tuning ends
    credit: float = 0.0  # the calls that tuning draws have granted it, less those spent
    report: np.ndarray | None = None  # its vector, once it has ended
    sweep_starts: SweepStarts | None = None
    noise: Noise = field(default_factory=Noise)
    logp: float = -np.inf
    log_q: float = np.nan
    beside: bool = False
    stirred: bool = False  # whether a move was accepted since tuning last learnt
    draws: int = 0
    moves: int = 0
    unrecorded_evaluations: int = 0
    warmup_evaluations: int = 0
    raised: int = 0  # proposals rejected by `reject_on`, warm-up included
    stride: int = 1  # moves per draw
    carry: np.ndarray = field(default_factory=lambda: np.zeros(4))  # see `kernel.weigh`
    lessons: list[tuple[np.ndarray, ...]] = field(default_factory=list)  # moves yet to be tuned on

    @property
    def paid_ahead(self) -> np.ndarray:
        """The chain's coming proposals that xi has already had evaluated."""
        return self.main.ahead(self.main.left).evaluated if self.main.left else self.x[None][:0]

    def count_rows(self, evaluations: np.ndarray, tuning: bool) -> Rows:
        """Count new rows, and return the fields that describe the chain and not its moves."""
        count, evaluations = len(evaluations), evaluations.copy()
        evaluations[0] += self.unrecorded_evaluations
        draw = np.full(count, TUNING) if tuning else self.draws + np.arange(count)
        spent = self.warmup_evaluations + np.cumsum(evaluations if tuning else 0 * evaluations)
        self.unrecorded_evaluations, self.warmup_evaluations = 0, int(spent[-1])
        self.draws += 0 if tuning else count
        return {
            "version": np.full(count, VERSION),
            "draw": draw,
            "solved": np.ones(count, bool),
            "beside": np.full(count, self.beside),
            "noise_sd": np.full(count, self.noise.sd),
            "evaluations": evaluations,
            "warmup_evaluations": spent,
        }
