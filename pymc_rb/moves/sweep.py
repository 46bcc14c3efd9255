"""A draw as a sweep: a move of every discrete element, and enough of the continuous ones.

In order: joint steps of the continuous coordinates, steps of each alone, steps of two integers
at once, and last a step of each integer. Every move is symmetric.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_rb.model.block import Kind, Limits
from pymc_rb.moves.base import Move
from pymc_rb.moves.random_walk import IDLE_SHARE, RandomWalk
from pymc_rb.moves.scales import Scales, rounded, shrunk_root
from pymc_rb.moves.walk_tuning import SWEEPS

LEAST_ELEMENTS = 10  # discrete ones, from which a draw is a sweep
PASSES, JOINT_PER_COORDINATE, PAIRS_PER_ELEMENT = 2, 3, 0.15
# A coordinate's scale can depend on the labels, as a coefficient's does on its indicator.
STRETCHES, STRETCH_CHANCES = np.array([0.25, 1.0, 4.0]), np.array([0.2, 0.6, 0.2])
SINGLE_ACCEPTANCE, JOINT_ACCEPTANCE = 0.4, 0.28
BATCH_NUMBERS = 2**15
# In the first sweeps only integers move. PyMC starts all labels alike, and would otherwise drag a
# mixture's components from their starts, often into the opposite labelling.
INTEGERS_FIRST = 3


class Sweeps(NamedTuple):
    """A row per sweep. A sparse move adds `step` to one coordinate, and maybe to a `partner`."""

    joint: np.ndarray
    site: np.ndarray
    step: np.ndarray
    partner: np.ndarray
    partner_step: np.ndarray
    uniform: np.ndarray  # the sparse moves' come first

    @property
    def size(self) -> int:
        """The number of sweeps."""
        return len(self.uniform)

    @property
    def evaluated(self) -> np.ndarray:
        """None, as every move depends on the one before."""
        return self.step[:0]

    def part(self, start: int, stop: int) -> "Sweeps":
        """Return a view of some of the sweeps."""
        return Sweeps._make(array[start:stop] for array in self)


class Sweep(Move[Sweeps]):
    """Draws sweeps from a walk's moves. The coordinates of `groups` are moved in one go each."""

    def __init__(self, walk: RandomWalk, groups: list[slice]) -> None:
        self.walk, self.block, self.interval = walk, walk.block, walk.interval
        grouped = np.concatenate([np.zeros(0, int), *(np.r_[group] for group in groups)])
        lone = np.setdiff1d(walk.sites, grouped)
        self.integers = np.append(lone, grouped)
        self._pairs = math.ceil(PAIRS_PER_ELEMENT * len(lone))
        self._reals = np.tile(walk.joint, PASSES)
        joints = min(JOINT_PER_COORDINATE * len(walk.joint), len(walk.sites) // 2)
        self._joints = joints if len(walk.joint) > 1 else 0
        self._lone = lone
        self.first_integer = len(self._reals) + self._pairs
        sizes = [self.first_integer + len(lone), *(g.stop - g.start for g in groups)]
        self.group_edges = np.cumsum(sizes)
        self.cost = self._joints + sizes[0] + (2 * len(groups) + 1 if groups else 0)

    def untuned(self) -> Scales:
        """Return the scales that the user gave."""
        return self.walk.scales

    def tuning(self) -> "SweepTuning | None":
        """Return a new adaptation of the scales."""
        given = self.walk.scales
        return SweepTuning(Scales(given.factor, given.site.copy())) if self.walk.adapts else None

    def typical_step(self, tuned: Scales) -> float:
        """Return what PyMC shows as ``scaling``."""
        return self.walk.typical_step(tuned)

    def draw(self, rng: np.random.Generator, count: int, scales: Scales, limits: Limits) -> Sweeps:
        """Return `count` sweeps."""
        walk, reals = self.walk, (count, len(self._reals))
        joint = rng.standard_normal((count, self._joints, len(walk.joint))) @ scales.factor.T
        stretch = STRETCHES[np.cumsum(STRETCH_CHANCES[:-1]).searchsorted(rng.random(reals))]
        real_steps = (
            rng.standard_normal(reals) * scales.site[self._reals] * (stretch if walk.adapts else 1)
        )
        paired = self._lone[rng.integers(max(len(self._lone), 1), size=(count, self._pairs))]
        sites = np.hstack([paired, np.broadcast_to(self.integers, (count, len(self.integers)))])
        is_pair = np.tile(np.arange(sites.shape[1]) < self._pairs, count)
        steps = walk.integer_steps(rng, sites.ravel(), is_pair, scales, limits)
        fronts = (
            np.broadcast_to(self._reals, reals),
            real_steps,
            np.full(reals, -1),
            np.zeros(reals),
        )
        arrays = [
            np.hstack([f, a.reshape(sites.shape)])
            for f, a in zip(fronts, (sites, *steps), strict=True)
        ]
        uniform = rng.random((count, arrays[0].shape[1] + self._joints))
        # A flip that is always accepted would make the chain periodic.
        labels = self.first_integer + np.flatnonzero(self.block.kinds[self.integers] == Kind.LABEL)
        uniform[:, labels] = np.where(
            uniform[:, labels] < 1 - IDLE_SHARE, uniform[:, labels] / (1 - IDLE_SHARE), 1
        )
        return Sweeps._make([joint, *arrays, uniform])

    def batch_size(self, tuned: Scales) -> int:
        """Return how many sweeps to draw at a time."""
        return max(BATCH_NUMBERS // (self.group_edges[-1] + self._joints * len(self.walk.joint)), 1)


@dataclass
class SweepTuning(DataClassState):
    """Steers each coordinate's step by its acceptance, and shapes joint steps like the draws."""

    scales: Scales
    sweeps: int = SWEEPS  # during which steps may change quickly
    draws: int = 0
    log_joint: float = 0.0
    correlation_root: np.ndarray | None = None
    refit_at: int = 0
    positions: list[np.ndarray] = field(default_factory=list)

    def next_batch(
        self, move: Sweep, rng: np.random.Generator, limits: Limits
    ) -> tuple[Sweeps, int]:
        """Return the sweeps up to the next adaptation."""
        count = 1 if self.draws < self.sweeps else min(move.batch_size(self.scales), 10)
        batch = move.draw(rng, count, self.scales, limits)
        if self.draws < INTEGERS_FIRST:
            sparse = batch.site.shape[1]
            batch.uniform[:, :sparse][move.block.kinds[batch.site] == Kind.REAL] = 1.0
            batch.uniform[:, sparse:] = 1.0
        return batch, 1

    def learn(
        self,
        move: Sweep,
        limits: Limits,
        batch: Sweeps,
        acceptance: np.ndarray,
        positions: np.ndarray,
    ) -> None:
        """Adapt to a batch, given each move's acceptance probability and each sweep's outcome."""
        walk, sparse = move.walk, batch.site.shape[1]
        acceptance, self.draws = rounded(acceptance, 1.0), self.draws + batch.size
        gain = 1.0 if self.draws < self.sweeps // 2 else min(8 / self.draws**0.8, 1 / batch.size)
        alone = (batch.partner < 0) | (move.block.kinds[batch.site] == Kind.CELL)
        excess = np.where(alone, acceptance[:, :sparse] - SINGLE_ACCEPTANCE, 0.0)
        change = gain * np.bincount(batch.site.ravel(), excess.ravel(), move.block.size)
        site = np.clip(self.scales.site * np.exp(change), 1e-100, 1e12)
        site[limits.coordinate] = np.minimum(site[limits.coordinate], limits.upper - limits.lower)
        site[walk.sites] = np.maximum(site[walk.sites], 0.5)
        widths, factor = site[walk.joint], self.scales.factor
        if batch.joint.shape[1]:
            self.log_joint += gain * (acceptance[:, sparse:] - JOINT_ACCEPTANCE).mean(axis=1).sum()
            self.log_joint = min(max(self.log_joint, -5.0), 5.0)
            self._refit(positions[:, walk.joint], widths)
            root = np.eye(len(widths)) if self.correlation_root is None else self.correlation_root
            factor = widths[:, None] * root * math.exp(self.log_joint) / math.sqrt(len(widths))
        self.scales = Scales(factor, site)

    def _refit(self, positions: np.ndarray, widths: np.ndarray) -> None:
        if self.draws <= self.sweeps:
            return
        self.positions.append(positions)
        if self.draws >= max(self.refit_at, self.sweeps + 4 * len(widths) + 20):
            recent = np.concatenate(self.positions)
            with np.errstate(all="ignore"):
                whitened = (recent - recent.mean(axis=0)) / widths
            if np.abs(whitened).max() < 1e100 and (root := shrunk_root(whitened)) is not None:
                self.correlation_root = root
            self.positions, self.refit_at = [recent[len(recent) // 2 :]], int(1.5 * self.draws)
