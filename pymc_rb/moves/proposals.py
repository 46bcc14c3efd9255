"""Proposals that the user supplies, on the variables' own scale."""

from typing import Any, Protocol, runtime_checkable

import numpy as np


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
