"""The independence sampler, with a distribution of the user's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from pymc_rb.model.block import Block, Kind, Limits
from pymc_rb.model.own_scale import OwnScale
from pymc_rb.moves.base import Batch, Move, Moves
from pymc_rb.stored.record import MoveKind


class Independent(Move[Batch]):
    """An `IndependentProposal`, bound to a block."""

    def __init__(self, dist: Any, block: Block) -> None:
        self._dist = FrozenDistribution(dist, block.size)
        self.block, self._scale = block, OwnScale(block)
        mismatched = (block.kinds == Kind.REAL) == self._dist.discrete
        if mismatched.any():
            kinds = ("continuous", "discrete")
            raise ValueError(
                f"The proposal is {kinds[self._dist.discrete]}, unlike "
                f"{block.names_at(mismatched)}. Use a {kinds[not self._dist.discrete]} "
                "distribution, or leave those out of this step's vars."
            )

    def draw(self, rng: np.random.Generator, count: int, tuned: Any, limits: Limits) -> Batch:
        """Return `count` proposals. Those out of the variables' range get log_q = +inf."""
        own = self._dist.draw(rng, count)
        sampled = np.ascontiguousarray(self._scale.to_sampled(own))
        log_q = self._dist.logpdf(own) + self._scale.to_own(sampled)[1]
        log_q[~(np.isfinite(log_q) & np.isfinite(sampled).all(axis=1))] = np.inf
        moves = Moves.steps(sampled, rng.random(count))
        moves.kind[:], moves.log_q[:] = MoveKind.INDEPENDENT, log_q
        return Batch.without_noise(moves)

    def log_q(self, x: np.ndarray, tuned: Any) -> float:
        """Return the proposal's log density at x, where the chain stands."""
        own, log_jacobian = self._scale.to_own(x[None])
        log_q = float(self._dist.logpdf(own)[0] + log_jacobian[0])
        if not np.isfinite(log_q):
            raise ValueError(
                f"The proposal's density is zero or infinite at {own[0]}, where the chain is, so "
                "it could never move. Use a wider proposal, or start elsewhere with initvals=."
            )
        return log_q

    def check_start(self, x: np.ndarray, density: Callable[[np.ndarray], float]) -> None:
        """Refuse a proposal whose support visibly ends inside the posterior's."""
        own = self._scale.to_own(x[None])[0]
        for outside in self._dist.just_outside():
            for i in np.flatnonzero(np.isfinite(outside)):
                here = np.arange(len(x)) == i
                probe = self._scale.to_sampled(np.where(here, outside, own))[0]
                if np.isfinite(probe).all() and np.isfinite(density(np.ascontiguousarray(probe))):
                    raise ValueError(
                        f"The posterior allows {self.block.names_at(here)[0]!r} to be "
                        f"{outside[i]:g}, which the proposal never draws, so the chain would "
                        "sample a truncated posterior. Use a proposal with wider support."
                    )


class FrozenDistribution:
    """SciPy's frozen distributions under one calling convention: a row per draw."""

    def __init__(self, dist: Any, size: int) -> None:
        self.dist, self.size = dist, size
        family = getattr(dist, "dist", None)
        self.univariate = isinstance(family, stats.rv_continuous | stats.rv_discrete)
        self.discrete = isinstance(family, stats.rv_discrete) or not hasattr(dist, "logpdf")
        self._shape = np.shape(dist.rvs(random_state=np.random.default_rng(0)))
        drawn = int(np.prod(self._shape))
        if drawn != size and not (self.univariate and drawn == 1):
            raise ValueError(
                f"The proposal draws {drawn} numbers but the step's variables have {size}. "
                "Give a distribution of that size, or choose the variables with vars=."
            )
        self._transposed = type(dist).__name__ == "dirichlet_frozen"

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return `count` draws."""
        each = self._shape if np.prod(self._shape) == self.size else (self.size,)
        size = (count, *each) if self.univariate else count
        return np.reshape(self.dist.rvs(size=size, random_state=rng), (count, self.size)) * 1.0

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        """Return the log density of each row."""
        log_density = self.dist.logpmf if self.discrete else self.dist.logpdf
        if self._transposed:
            return np.atleast_1d(log_density(values.T))
        if np.prod(self._shape) == self.size and len(self._shape) > 1:
            values = values.reshape(-1, *self._shape)
        return np.reshape(log_density(values), (len(values), -1)).sum(axis=1)

    def just_outside(self) -> list[np.ndarray]:
        """Return, for each end of a univariate support, a value past it per coordinate."""
        if not self.univariate:
            return []
        lower, upper = (np.broadcast_to(np.ravel(end), self.size) for end in self.dist.support())
        width = np.ravel(self.dist.ppf(0.75) - self.dist.ppf(0.25))
        gap = 1.0 if self.discrete else 1e-4 * width
        return [lower - gap, upper + gap]
