"""The default proposal: a joint step in the real coordinates, or a step in one or two integers.

Every move is symmetric, and which one is made does not depend on the state. The mixture is
therefore a single Metropolis kernel, as xi requires.
"""

from collections.abc import Callable

import numpy as np

from pymc_rb.model.block import Block, Kind, Limits
from pymc_rb.moves.base import JOINT, PAIR, Batch, Move, Moves
from pymc_rb.moves.scales import Scales

PAIR_SHARE = 0.15  # of the integer steps, that move two at once
LEAP_SHARE, LEAP_SIZE = 0.1, 5.0  # counts are often multimodal: change points, for one
IDLE_SHARE = 0.05  # a flip that is always accepted would make the chain periodic

Noise = Callable[[np.random.Generator, int], np.ndarray]


class RandomWalk(Move[Batch]):
    """Draws moves for a block.

    `joint` masks the coordinates that move together, with `noise` (None for standard normal).
    It adapts at least every `interval` moves. If that is None it never does, and integer steps
    are exactly the rounded steps that the user asked for.
    """

    def __init__(
        self,
        block: Block,
        joint: np.ndarray,
        scales: Scales,
        noise: Noise | None,
        interval: int | None,
    ) -> None:
        self.block, self.scales, self.noise = block, scales, noise
        self.interval, self.adapts = interval or 0, interval is not None
        self.joint, self.sites = np.flatnonzero(joint), np.flatnonzero(~joint)
        self._rounded = np.flatnonzero(joint & (block.kinds != Kind.REAL))
        share = float(joint.mean())
        self._joint_share = share if share in (0, 1) else min(max(share, 0.2), 0.8)

    def draw(self, rng: np.random.Generator, count: int, scales: Scales, limits: Limits) -> Batch:
        """Return `count` independent moves."""
        size = self.block.size
        noise = np.full((count, size), np.nan)
        target = np.full(count, JOINT)
        if self._joint_share == 1:
            raw = self._noise(rng, count)
            step = raw @ scales.factor.T
            if self.noise is None and not len(self._rounded) and not len(limits.coordinate):
                noise = raw
        else:
            step = np.zeros((count, size))
            is_joint = rng.random(count) < self._joint_share
            together, alone = np.flatnonzero(is_joint), np.flatnonzero(~is_joint)
            step[np.ix_(together, self.joint)] = self._noise(rng, len(together)) @ scales.factor.T
            sites = rng.choice(self.sites, len(alone))
            step[alone], target[alone] = self._site_steps(rng, sites, scales, limits, PAIR_SHARE)
        return self._batch(rng, step, noise, target)

    def untuned(self) -> Scales:
        """Return the scales that the user gave."""
        return self.scales

    def typical_step(self, scales: Scales) -> float:
        """Return the root mean square of a joint step's coordinates, or else of an integer's."""
        if not len(scales.factor):
            return float(scales.site.mean())
        return float(np.sqrt(np.vdot(scales.factor, scales.factor) / len(scales.factor)))

    def sweep(self, rng: np.random.Generator, scales: Scales, limits: Limits) -> Batch:
        """Return one move per coordinate: along each column of the factor, or in one integer."""
        size = self.block.size
        step = np.zeros((size, size))
        columns = (scales.factor * rng.standard_normal(len(self.joint))).T
        if len(self.sites):
            step[np.ix_(self.joint, self.joint)] = columns
            step[self.sites], _ = self._site_steps(rng, self.sites, scales, limits, 0.0)
        else:
            step[:] = columns
        return self._batch(rng, step, np.full((size, size), np.nan), np.arange(size))

    def _noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.noise is None:
            return rng.standard_normal((count, len(self.joint)))
        # A random sign leaves a symmetric distribution as it is, and makes any other one so.
        return self.noise(rng, count) * rng.choice([-1.0, 1.0], (count, 1))

    def _batch(
        self, rng: np.random.Generator, step: np.ndarray, noise: np.ndarray, target: np.ndarray
    ) -> Batch:
        if len(self._rounded):
            exact = step[:, self._rounded]
            # Without dither, a tuned scale could make every step of a lattice proposal even.
            dither = rng.uniform(-0.5, 0.5, exact.shape) if self.adapts else 0.0
            step[:, self._rounded] = np.round(exact + dither)
        return Batch(Moves.steps(step, rng.random(len(step))), noise, target)

    def integer_steps(
        self,
        rng: np.random.Generator,
        sites: np.ndarray,
        paired: np.ndarray,
        scales: Scales,
        limits: Limits,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a step for each site, the coordinate that moves with it or -1, and its step."""
        block, count, kinds = self.block, len(sites), self.block.kinds[sites]
        lengths, labels = np.ones(count), kinds == Kind.LABEL
        counts = np.abs(rng.standard_normal(count - labels.sum())) * scales.site[sites[~labels]]
        _, lower, upper, _ = limits.everywhere(block.size)
        if self.adapts:
            pick, span = rng.random(len(counts)), (upper - lower)[sites[~labels]]
            counts *= np.where(pick < LEAP_SHARE, LEAP_SIZE, 1.0)
            # Steps that were tuned in a narrow mode must still be able to leave it.
            across = (pick > 1 - LEAP_SHARE) & np.isfinite(span)
            counts[across] = span[across] * rng.random(across.sum())
            counts = np.maximum(counts, 1.0)
        lengths[~labels], choices = np.round(counts), upper[sites[labels]]
        lengths[labels] += np.floor(rng.random(len(choices)) * (choices - 1))
        step, partner = lengths * _signs(rng, count), np.full(count, -1)

        # Two integers at once: the only way along a constraint such as a fixed sum.
        pairs, partner_step = np.flatnonzero(paired & (len(self.sites) > 1)), -step
        rank = np.searchsorted(self.sites, sites[pairs])
        partner[pairs] = self.sites[_another(rng, rank, np.full(len(pairs), len(self.sites)))]
        partner_step[pairs] *= _signs(rng, len(pairs))

        cells = np.flatnonzero((kinds == Kind.CELL) & (partner < 0))
        start, length = block.row_start[sites[cells]], block.row_length[sites[cells]]
        partner[cells] = start + _another(rng, sites[cells] - start, length)
        return step, partner, partner_step

    def _site_steps(
        self,
        rng: np.random.Generator,
        sites: np.ndarray,
        scales: Scales,
        limits: Limits,
        pair_share: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, paired = np.arange(len(sites)), rng.random(len(sites)) < pair_share
        own, partner, partner_step = self.integer_steps(rng, sites, paired, scales, limits)
        step, joined = np.zeros((len(sites), self.block.size)), partner >= 0
        step[rows, sites] = own
        step[rows[joined], partner[joined]] += partner_step[joined]
        step[(self.block.kinds[sites] == Kind.LABEL) & (rng.random(len(sites)) < IDLE_SHARE)] = 0.0
        return step, np.where(paired & joined, PAIR, sites)


def _signs(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.where(rng.random(count) < 0.5, -1.0, 1.0)


def _another(rng: np.random.Generator, index: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Pick uniformly from range(length), other than `index` if there is a choice."""
    return (index + rng.integers(1, np.maximum(length, 2))) % length
