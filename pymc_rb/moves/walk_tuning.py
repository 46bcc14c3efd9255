"""Learning the random walk's scales and covariance.

First come sweeps, one coordinate at a time, which find each scale and carry the chain in from
a distant start. Then joint moves: their acceptance steers the scale and shape, and the
covariance is refitted on the latter half of them, from the log densities if a quadratic fits.
The proposal is usable whenever tuning stops, since PyMC 5 does not say when that will be.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState
from scipy import linalg, special

from pymc_rb.approximation.gaussian import fit_gaussian
from pymc_rb.model.block import Limits
from pymc_rb.moves.base import JOINT, Batch
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.scales import Scales, rounded, shrunk_root

SWEEPS = 100  # the first tuning draws, which step along one direction at a time
# Far from the mode half of all steps are accepted, so a lower target makes them grow quickly.
SWEEP_ACCEPTANCE = 0.3
SWEEP_WIDTH = 2 / math.tan(SWEEP_ACCEPTANCE * math.pi / 2)  # the step there, in Gaussian sds
COUNT_ACCEPTANCE = 0.4  # for a step in one integer
SHAPE_GAIN = 6.0  # how fast the steps stretch along directions that are accepted more
SHORTEST_WINDOW = 24  # draws, to refit the covariance on
UNSETTLED = 3.0  # a refit that stretches the proposal this much shows it was far off
MAX_QUADRATIC_SIZE = 30  # coordinates, for the covariance to be fitted to the log densities
MAX_QUADRATIC_MISFIT = 0.25


def moves_per_draw(size: int) -> int:
    """Return the moves in a tuning draw after the sweeps; such draws are discarded anyway."""
    return max(2, size)


@dataclass
class WalkTuning(DataClassState):
    """One chain's adaptation. Alternate `next_batch` and `learn`; `scales` is always current."""

    scales: Scales
    directions: np.ndarray
    log_width: np.ndarray
    smooth_log_width: np.ndarray
    sweeps: int = SWEEPS
    draws: int = 0
    age: int = 0  # joint draws, counted back whenever the shape turns out far off
    refit_at: int = 0
    positions: list[np.ndarray] = field(default_factory=list)
    proposals: list[np.ndarray] = field(default_factory=list)
    proposal_logps: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def start(cls, walk: RandomWalk) -> "WalkTuning":
        """Begin from the user's proposal."""
        size = walk.block.size
        scales = Scales(walk.scales.factor.copy(), walk.scales.site.copy())
        return cls(scales, walk.scales.factor, np.zeros(size), np.zeros(size))

    def go_on_from(self, scales: Scales) -> None:
        """Skip the sweeps, as the scales are already about right."""
        self.scales, self.draws = scales, self.sweeps

    def next_batch(
        self, walk: RandomWalk, rng: np.random.Generator, limits: Limits
    ) -> tuple[Batch, int]:
        """Return the moves up to the next adaptation, and how many of them make one draw."""
        size = walk.block.size
        if self.draws < self.sweeps:
            width = np.exp(self.log_width)
            scales = Scales(self.directions * width[walk.joint], walk.scales.site * width)
            return walk.sweep(rng, scales, limits), size
        stride = moves_per_draw(size)
        draws = min(math.ceil(walk.interval / stride), max(self.age // 2, SHORTEST_WINDOW // 2))
        return walk.draw(rng, stride * draws, self.scales, limits), stride

    def learn(
        self,
        walk: RandomWalk,
        limits: Limits,
        batch: Batch,
        acceptance: np.ndarray,
        positions: np.ndarray,
        proposals: np.ndarray,
        proposal_logps: np.ndarray,
    ) -> None:
        """Adapt to a batch: `acceptance` per move, the others per draw."""
        acceptance = rounded(acceptance, 1.0)
        if self.draws < self.sweeps:
            self._learn_from_sweep(walk, limits, acceptance)
            self.draws += 1
            return
        self.draws += len(positions)
        self.age += len(positions)
        self._steer_counts(batch.target, acceptance)
        if not len(walk.joint):
            return
        joint = batch.target == JOINT
        self._steer_shape(batch.moves.step[np.ix_(joint, walk.joint)], acceptance[joint])
        self._steer_joint(acceptance[joint])
        self.positions.append(positions[:, walk.joint])
        self.proposals.append(proposals[:, walk.joint])
        self.proposal_logps.append(proposal_logps)
        shortest = max(SHORTEST_WINDOW, 4 * len(walk.joint))
        if self.age >= max(shortest, self.refit_at):
            change = self._refit(max(self.age // 2, shortest), bool(len(walk.sites)))
            if change > UNSETTLED:
                self.age //= 2
            self.refit_at = int(1.2 * self.age) + 10

    def _learn_from_sweep(self, walk: RandomWalk, limits: Limits, acceptance: np.ndarray) -> None:
        gain = 2.0 if self.draws < self.sweeps // 2 else 0.5
        self.log_width += gain * (acceptance - SWEEP_ACCEPTANCE)
        if len(limits.coordinate) or len(walk.sites):
            given = walk.scales.site
            widest = np.log((limits.upper - limits.lower) / given[limits.coordinate])
            limited = limits.coordinate
            self.log_width[limited] = np.minimum(self.log_width[limited], widest)
            narrowest = np.log(0.5 / given[walk.sites])
            self.log_width[walk.sites] = np.maximum(self.log_width[walk.sites], narrowest)
        self.smooth_log_width += 0.15 * (self.log_width - self.smooth_log_width)
        width = np.exp(self.smooth_log_width) * (2.38 / SWEEP_WIDTH)
        factor = self.directions * (width[walk.joint] / math.sqrt(max(len(walk.joint), 1)))
        self.scales = Scales(factor, walk.scales.site * width)

    def _steer_counts(self, target: np.ndarray, acceptance: np.ndarray) -> None:
        single = target >= 0
        if single.any():
            size = len(self.scales.site)
            excess = np.bincount(target[single], acceptance[single] - COUNT_ACCEPTANCE, size)
            tries = np.bincount(target[single], minlength=size)
            self.scales.site = np.clip(self.scales.site * np.exp(excess / (tries + 15)), 0.5, 1e12)

    def _steer_joint(self, acceptance: np.ndarray) -> None:
        """Take part of a Newton step on acceptance = 2 Phi(-c scale), a Gaussian's law."""
        if not len(acceptance):
            return
        wanted = 0.234 + 0.21 / len(self.directions)
        seen = min(max(acceptance.mean(), 0.002), 0.9)
        step = math.log(special.ndtri(wanted / 2) / special.ndtri(seen / 2))
        far_off = abs(step) > 0.5 and len(acceptance) >= 20
        gain = min(1.0, len(acceptance) / 50) * (1.0 if far_off else (1 + self.age / 50) ** -0.4)
        # A flat or periodic density would drive the scale to overflow, a point mass to zero.
        widest = np.abs(self.scales.factor).max()
        if (widest > 1e-100) if step < 0 else (widest < 1e6 * self._spread()):
            self.scales.factor = self.scales.factor * math.exp(gain * step)

    def _steer_shape(self, steps: np.ndarray, acceptance: np.ndarray) -> None:
        """Stretch where steps were accepted more often: a batched form of Vihola's (2012) rule.

        It finds narrow directions long before the chain has mixed enough to show them.
        """
        count, size = steps.shape
        if size == 1 or count < 2:
            return
        directions = np.linalg.solve(self.scales.factor, steps.T)
        directions /= np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        pull = size * (directions * (acceptance - acceptance.mean())) @ directions.T
        gain = SHAPE_GAIN / max(size * size, count / 2) / (1 + self.age / 100) ** 2
        self.scales.factor = self.scales.factor @ linalg.expm(gain * pull)

    def _spread(self) -> float:
        return float(np.abs(self.positions[-1]).max()) + 1.0 if self.positions else math.inf

    def _refit(self, window: int, conditional: bool) -> float:
        """Reshape the proposal, keeping its expected acceptance; return how much it stretched."""
        histories = self.positions, self.proposals, self.proposal_logps
        for history in histories:
            history[:] = [np.concatenate(history)[-window:]]
        (positions,), (proposals,), (logps,) = histories
        factor, size = self.scales.factor, len(self.directions)
        if size == 1 or not np.abs(positions).max() < 1e100:
            return 1.0
        centre = positions.mean(axis=0)
        whitened = np.linalg.solve(factor, (positions - centre).T).T
        root = None
        if size <= MAX_QUADRATIC_SIZE and not conditional:
            fit = fit_gaussian(np.linalg.solve(factor, (proposals - centre).T).T, logps)
            if fit is not None and fit.misfit < MAX_QUADRATIC_MISFIT:
                root = rounded(fit.root, np.diag(fit.root)[:, None])
        if root is None:
            root = shrunk_root(whitened)
        if root is None:
            return 1.0
        widths = np.linalg.svd(root, compute_uv=False)
        correlated = factor @ root
        correlated /= np.linalg.norm(correlated, axis=1, keepdims=True)
        if not np.linalg.cond(correlated) < 1e12:  # an improper ridge would end up singular
            return 1.0
        self.scales.factor = factor @ root * math.sqrt(np.mean(widths**-2.0))
        return float(widths[0] / widths[-1])


class TunedWalk(RandomWalk):
    """A walk that adapts in warm-up, unless it has no `interval`."""

    def tuning(self) -> WalkTuning | None:
        """Return a new adaptation of the scales."""
        return WalkTuning.start(self) if self.adapts else None
