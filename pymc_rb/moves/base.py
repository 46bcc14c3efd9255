"""What a sampler asks of a kind of move. It never asks which kind it has."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pymc_rb.model.block import Block, Limits

JOINT, PAIR = -1, -2
IMPLAUSIBLE = np.inf
"""As a move's `logp`: reject it without a call."""

UNDRAWN = -1
"""As a move's `kind`: an independent one, whose point is drawn only if it is needed."""

BATCH_NUMBERS = 4096  # moves times coordinates that are drawn at once


class Moves(NamedTuple):
    """Pre-drawn moves: y = x + step for the kind STEP, and else y = step, of density `log_q`.

    `logp` keeps the log density at an independent proposal once it is known, and is NaN before.
    """

    step: np.ndarray
    uniform: np.ndarray
    kind: np.ndarray
    log_q: np.ndarray
    logp: np.ndarray

    @classmethod
    def steps(cls, step: np.ndarray, uniform: np.ndarray) -> "Moves":
        """Return moves of the kind STEP."""
        log_q, logp = np.full((2, len(step)), np.nan)
        return cls(step, uniform, np.zeros(len(step), np.int8), log_q, logp)

    def part(self, rows: slice) -> "Moves":
        """Return a view of some of the moves."""
        return Moves._make(field[rows] for field in self)


class Drawn(Protocol):
    """Moves whose random numbers were drawn ahead, a row for each: a `Batch`, or `Sweeps`."""

    @property
    def size(self) -> int:
        """The number of rows."""

    @property
    def step(self) -> np.ndarray:
        """What each row proposes."""

    @property
    def evaluated(self) -> np.ndarray:
        """The proposals that already have their log density."""

    def part(self, start: int, stop: int) -> Self:
        """Return a view of some of the rows."""


DrawnT = TypeVar("DrawnT", bound=Drawn)


class Batch(NamedTuple):
    """Moves, their standard normal noise (else NaN), and what each moves.

    `target` is JOINT, PAIR or a coordinate; or, for a proposal from warm-up, its mode.
    """

    moves: Moves
    noise: np.ndarray
    target: np.ndarray

    @classmethod
    def without_noise(cls, moves: Moves) -> "Batch":
        """Wrap joint moves that are no Gaussian steps."""
        return cls(moves, np.full(moves.step.shape, np.nan), np.full(len(moves.uniform), JOINT))

    @property
    def size(self) -> int:
        """The number of moves."""
        return len(self.target)

    @property
    def step(self) -> np.ndarray:
        """The steps, or independent proposals."""
        return self.moves.step

    @property
    def evaluated(self) -> np.ndarray:
        """The proposals that xi has had evaluated ahead of the chain."""
        return self.moves.step[self.moves.logp < np.inf]

    def part(self, start: int, stop: int) -> "Batch":
        """Return a view of some of the moves."""
        rows = slice(start, stop)
        return Batch(self.moves.part(rows), self.noise[rows], self.target[rows])


class Move(Generic[DrawnT]):
    """A source of proposals, shared by all chains. What one chain has learnt is its `tuned`."""

    block: Block
    compiles = True
    """False if proposing calls Python."""

    def draw(self, rng: np.random.Generator, count: int, tuned: Any, limits: Limits) -> DrawnT:
        """Return `count` moves, independent of one another and of the chain's state."""
        raise NotImplementedError

    def draw_for_xi(
        self, rng: np.random.Generator, count: int, tuned: Any, limits: Limits
    ) -> DrawnT:
        """Do the same, but leave UNDRAWN the moves that xi can usually borrow from the chain."""
        return self.draw(rng, count, tuned, limits)

    def complete(self, rng: np.random.Generator, batch: DrawnT, tuned: Any) -> None:
        """Draw a batch's UNDRAWN moves, in place."""

    def left_behind(self, tuned: Any, moves: np.ndarray, x: np.ndarray) -> None:
        """Hear which independent moves of the batch were accepted, and from which points."""

    def batch_size(self, tuned: Any) -> int:
        """Return how many moves to draw at a time."""
        return max(BATCH_NUMBERS // self.block.size, 16)

    def untuned(self) -> Any:
        """Return `tuned` as it is before warm-up."""
        return None

    def tuning(self) -> Any:
        """Return a new adaptation with the methods of `WalkTuning`, or None if there is none."""
        return None

    def proposer(self, rng: np.random.Generator) -> Callable[..., float] | None:
        """Return, for proposals that cannot be pre-drawn, a function like `Custom.propose`."""
        return None

    def log_q(self, x: np.ndarray, tuned: Any) -> float:
        """Return the log density at x of the independent proposals, if there are any."""
        return np.nan

    def after_steps(self, tuned: Any) -> Any:
        """Return the `LearnedProposal` whose density is needed wherever a step leads, if any."""
        return None

    def for_new_data(self, tuned: Any) -> Any:
        """Return what a chain should go on with, after the model's data have changed."""
        return tuned

    def tries(self, y: np.ndarray, tuned: Any) -> np.ndarray:
        """Return whether each proposed row would be evaluated, and not rejected unseen."""
        return np.full(len(y), self.compiles)  # a proposal of the user's may itself refuse

    def check_start(self, x: np.ndarray, density: Callable[[np.ndarray], float]) -> None:
        """Refuse to run if the move visibly cannot sample the density from x."""

    def typical_step(self, tuned: Any) -> float:
        """Return what PyMC shows as ``scaling``."""
        return 1.0
