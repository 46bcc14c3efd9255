"""The move that `RBMetropolis`'s `proposal`, `S`, `proposal_dist` and `scaling` describe."""

from typing import Any

import numpy as np
from pymc.step_methods import metropolis

from pymc_rb.model.block import Block, Kind
from pymc_rb.model.families import family
from pymc_rb.moves.base import Move
from pymc_rb.moves.custom import Custom
from pymc_rb.moves.independent import Independent
from pymc_rb.moves.proposals import IndependentProposal, Proposal
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.scales import Scales
from pymc_rb.moves.walk_tuning import TunedWalk


def move_for(
    block: Block, proposal: Any, S: Any, proposal_dist: Any, scaling: Any, tune: bool, interval: int
) -> Move:
    """Return the random walk, or else bind the user's proposal."""
    if proposal is None:
        return _random_walk(block, S, proposal_dist, scaling, interval if tune else None)
    conflicts = {
        "S": S is not None,
        "proposal_dist": proposal_dist is not None,
        "scaling": bool(np.any(np.asarray(scaling) != 1)),
        "tune_interval": interval != 100,
    }
    if given := [name for name, is_given in conflicts.items() if is_given]:
        raise ValueError(
            f"proposal= replaces the random walk and is never tuned, so {' and '.join(given)} "
            "would have no effect. Give one or the other."
        )
    if isinstance(proposal, IndependentProposal):
        return Independent(proposal.dist, block)
    if isinstance(proposal, Proposal) and not isinstance(proposal, type):
        return Custom(proposal, block)
    raise TypeError(
        "proposal must be an IndependentProposal(dist), or an object with the methods "
        f"propose(x, rng) and logpdf(y, x); got {proposal!r}. PyMC's proposal classes go in "
        "proposal_dist=."
    )


def _random_walk(
    block: Block, S: Any, proposal_dist: Any, scaling: Any, interval: int | None
) -> RandomWalk:
    """Return the walk whose steps are ``scaling * proposal_dist(S)()``, as in `pm.Metropolis`."""
    for variable in block.variables:
        rv = block.model.values_to_rvs[variable]
        if family(rv) == "Dirichlet" and block.transform(variable) is None:
            raise ValueError(
                f"{variable.name!r} has no transform, and a random walk would leave the simplex "
                "without its density noticing. Keep the default transform, or pass a proposal= "
                "that stays on the simplex."
            )
    scaling = _positive_vector("scaling", scaling, block.size)
    S = np.asarray(1.0 if S is None else S, dtype=float)
    if S.ndim == 2:
        root, gaussian = _covariance_root(S, block.size), metropolis.MultivariateNormalProposal
    else:
        S = _positive_vector("S", S, block.size)
        root, gaussian = S, metropolis.NormalProposal  # no matrix, as there may be many labels
    noise = None if proposal_dist in (None, gaussian) else _StandardNoise(proposal_dist, S, root)
    # Either of these describes a step in all coordinates at once, integers included.
    all_joint = proposal_dist is not None or S.ndim == 2
    joint = (block.kinds == Kind.REAL) | all_joint
    if not all_joint and (scaling * S != 1)[block.kinds == Kind.LABEL].any():
        raise ValueError(
            f"{block.names_at(block.kinds == Kind.LABEL)} move by switching category, which has "
            "no scale. Set S and scaling to 1 for them, or for a rounded step in all coordinates "
            "at once pass proposal_dist=pm.step_methods.NormalProposal."
        )
    if S.ndim == 2:
        scales = Scales(scaling[:, None] * root, scaling * np.linalg.norm(root, axis=1))
    else:
        scales = Scales(np.diag((scaling * S)[joint]), scaling * S)
    return TunedWalk(block, joint, scales, noise, interval)


class _StandardNoise:
    """A `proposal_dist`'s deviates with S divided out, so that warm-up can reshape them."""

    def __init__(self, proposal_dist: Any, S: np.ndarray, root: np.ndarray) -> None:
        if proposal_dist is metropolis.MultivariateNormalProposal:
            raise ValueError("MultivariateNormalProposal needs a covariance matrix. Pass it as S.")
        if not callable(proposal_dist) or isinstance(proposal_dist, metropolis.Proposal):
            raise TypeError(
                "proposal_dist must be a class that takes S, like pm.step_methods.CauchyProposal."
            )
        self._deviate, self._inverse = (
            proposal_dist(S),
            np.linalg.inv(root if root.ndim == 2 else np.diag(root)),
        )
        if isinstance(self._deviate, metropolis.PoissonProposal):
            raise ValueError(
                "PoissonProposal is not symmetric and steps on a lattice, so Metropolis would "
                "sample the wrong distribution. Leave proposal_dist out, which suits counts, or "
                "pass proposal= with its density for a Hastings correction."
            )
        drawn = np.size(self._deviate(rng=np.random.default_rng(0)))
        if drawn != len(root):
            raise ValueError(
                f"proposal_dist(S) draws {drawn} numbers but the step's variables have "
                f"{len(root)}. Give S as a vector, unless the class takes a covariance matrix."
            )

    def __call__(self, rng: np.random.Generator, count: int) -> np.ndarray:
        deviates = [self._deviate(rng=rng) for _ in range(count)]
        return np.reshape(deviates, (count, len(self._inverse))) @ self._inverse.T


def _positive_vector(name: str, value: Any, size: int) -> np.ndarray:
    vector = np.asarray(value, dtype=float)
    if vector.shape not in ((), (1,), (size,)):
        raise ValueError(
            f"{name} has shape {vector.shape} but the step's variables have {size} coordinates "
            "as PyMC samples them. Give one number, or one for each."
        )
    if not (np.isfinite(vector) & (vector > 0)).all():
        raise ValueError(f"{name} must be positive and finite; got {value!r}.")
    return np.broadcast_to(vector, size).copy()


def _covariance_root(S: np.ndarray, size: int) -> np.ndarray:
    problem = f"A matrix S must be a symmetric, positive definite {size} x {size} covariance"
    if S.shape != (size, size):
        raise ValueError(f"{problem}; got shape {S.shape}.")
    spread = np.sqrt(np.abs(np.outer(np.diag(S), np.diag(S))))
    if not (np.isfinite(S).all() and (np.abs(S - S.T) <= 1e-6 * spread).all()):
        raise ValueError(f"{problem}; this one is not symmetric and finite.")
    try:
        return np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        raise ValueError(f"{problem}; this one is not positive definite.") from None
