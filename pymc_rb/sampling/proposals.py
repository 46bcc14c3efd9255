"""Proposals that the user supplies, on the variables' own scale."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import stats


@runtime_checkable
class Proposal(Protocol):
    """What ``RBMetropolis(proposal=...)`` needs of a proposal, symmetric or not.

    `x` and `y` are flat float vectors: the step's variables in the order of ``vars``, each on
    its own scale. Keep no state between calls, and take all randomness from `rng`.

    Examples
    --------
    >>> class Multiply:
    ...     def propose(self, x, rng):
    ...         return x * rng.lognormal(0, 0.5, x.shape)
    ...
    ...     def logpdf(self, y, x):
    ...         return scipy.stats.lognorm.logpdf(y, 0.5, scale=x).sum()
    """

    def propose(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a draw of y from q(y | x)."""

    def logpdf(self, y: np.ndarray, x: np.ndarray) -> float:
        """Return log q(y | x), up to a constant that depends on neither."""


class IndependentProposal:
    """The independence sampler: every proposal is a fresh draw from `dist`.

    Parameters
    ----------
    dist
        A frozen SciPy distribution on the variables' own scale. A univariate one is drawn
        for each coordinate, and may have one parameter value per coordinate. A multivariate
        one covers all of the step's variables, flattened, in the order of ``vars``. It must
        reach everywhere the posterior does, and should have the heavier tails.

    Examples
    --------
    >>> RBMetropolis(proposal=IndependentProposal(scipy.stats.t(4, loc=1, scale=2)))
    """

    def __init__(self, dist: Any) -> None:
        has_density = hasattr(dist, "logpdf") or hasattr(dist, "logpmf")
        # SciPy's unfrozen distributions are the callable ones.
        if callable(dist) or not (has_density and hasattr(dist, "rvs")):
            raise TypeError(
                "IndependentProposal needs a frozen SciPy distribution, such as "
                f"scipy.stats.norm(0, 2); got {dist!r}."
            )
        self.dist = dist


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
