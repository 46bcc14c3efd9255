"""Carrying a user's proposal from the variables' own scale to the one that PyMC samples."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_rb.sampling.block import Block, Kind
from pymc_rb.sampling.families import has_dims, is_fixed, transform_name
from pymc_rb.sampling.graphs import Compiled
from pymc_rb.sampling.kernel import Moves
from pymc_rb.sampling.proposals import FrozenDistribution, Proposal
from pymc_rb.sampling.random_walk import JOINT, Batch

_ELEMENTWISE = ("log", "logodds", "interval", "log_exp_m1")


class OwnScale:
    """Maps rows between the sampled scale and the variables' own."""

    def __init__(self, block: Block) -> None:
        self._functions: tuple[Any, Any] | None = None
        if not any(map(block.transform, block.variables)):
            return
        rows = pt.dmatrix("rows")
        forward, backward, jacobians = list[Any](), list[Any](), list[Any]()
        for variable, shape, where in zip(block.variables, block.shapes, block.slices, strict=True):
            value = rows[:, where].reshape((rows.shape[0], *shape))
            parts = _transformed(block, variable, value)
            for outputs, part in zip((forward, backward, jacobians), parts, strict=True):
                full = pt.broadcast_to(part, value.shape).astype("float64")
                outputs.append(full.reshape((rows.shape[0], where.stop - where.start)))
        own, log_jacobian = pt.concatenate(backward, 1), pt.concatenate(jacobians, 1).sum(axis=1)
        self._functions = (
            Compiled(block.model, [rows], pt.concatenate(forward, 1)),
            Compiled(block.model, [rows], [own, log_jacobian]),
        )

    def to_sampled(self, own: np.ndarray) -> np.ndarray:
        """Return the rows on the sampled scale: not finite where outside the variable's range."""
        with np.errstate(all="ignore"):
            return own if self._functions is None else self._functions[0](own)

    def to_own(self, sampled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows on their own scale, and log |d own / d sampled| for each."""
        if self._functions is None:
            return sampled.copy(), np.zeros(len(sampled))
        with np.errstate(all="ignore"):
            own, log_jacobian = self._functions[1](sampled)
        return own, log_jacobian


def _transformed(block: Block, variable: Any, value: Any) -> tuple[Any, Any, Any]:
    transform, rv = block.transform(variable), block.model.values_to_rvs[variable]
    if transform is None:
        return value, value, pt.zeros_like(value)
    name = transform_name(transform) or type(transform).__name__
    if name in _ELEMENTWISE:
        maps = transform.forward, transform.backward, transform.log_jac_det
        forward, backward, jacobian = (_by_row(apply, value, rv) for apply in maps)
        if is_fixed(backward, block.model):
            return forward, backward, jacobian
    raise ValueError(
        f"PyMC samples {rv.name!r} under the {name!r} transform, which is not a fixed map of each "
        f"element, so a proposal cannot be carried through it. Leave {rv.name!r} out of this "
        "step's vars. Or define it with default_transform=None and no transform=, and propose "
        "only values that keep its constraint, which PyMC then no longer enforces."
    )


def _by_row(function: Any, rows: Any, rv: Any) -> Any:
    if not has_dims(rv):
        return function(rows, *rv.owner.inputs)
    from pytensor.xtensor import as_xtensor  # importing it warns that it is experimental

    named = as_xtensor(rows, dims=("pymc_rb row", *rv.type.dims))
    return function(named, *rv.owner.inputs).transpose(*named.type.dims).values


class Independent:
    """An `IndependentProposal`, bound to a block."""

    def __init__(self, dist: Any, block: Block) -> None:
        self._dist = FrozenDistribution(dist, block.size)
        self._block, self._scale = block, OwnScale(block)
        mismatched = (block.kinds == Kind.REAL) == self._dist.discrete
        if mismatched.any():
            kinds = ("continuous", "discrete")
            raise ValueError(
                f"The proposal is {kinds[self._dist.discrete]}, unlike "
                f"{block.names_at(mismatched)}. Use a {kinds[not self._dist.discrete]} "
                "distribution, or leave those out of this step's vars."
            )

    def draw(self, rng: np.random.Generator, count: int) -> Batch:
        """Return `count` proposals. Those out of the variables' range get log_q = +inf."""
        own = self._dist.draw(rng, count)
        sampled = np.ascontiguousarray(self._scale.to_sampled(own))
        log_q = self._dist.logpdf(own) + self._scale.to_own(sampled)[1]
        log_q[~(np.isfinite(log_q) & np.isfinite(sampled).all(axis=1))] = np.inf
        return _batch(Moves(sampled, log_q, rng.random(count), True))

    def log_q(self, x: np.ndarray) -> float:
        """Return the proposal's log density at x, where the chain stands."""
        own, log_jacobian = self._scale.to_own(x[None])
        log_q = float(self._dist.logpdf(own)[0] + log_jacobian[0])
        if not np.isfinite(log_q):
            raise ValueError(
                f"The proposal's density is zero or infinite at {own[0]}, where the chain is, so "
                "it could never move. Use a wider proposal, or start elsewhere with initvals=."
            )
        return log_q

    def check_reach(self, x: np.ndarray, density: Callable[[np.ndarray], float]) -> None:
        """Refuse a proposal whose support visibly ends inside the posterior's."""
        own = self._scale.to_own(x[None])[0]
        for outside in self._dist.just_outside():
            for i in np.flatnonzero(np.isfinite(outside)):
                here = np.arange(len(x)) == i
                probe = self._scale.to_sampled(np.where(here, outside, own))[0]
                if np.isfinite(probe).all() and np.isfinite(density(np.ascontiguousarray(probe))):
                    raise ValueError(
                        f"The posterior allows {self._block.names_at(here)[0]!r} to be "
                        f"{outside[i]:g}, which the proposal never draws, so the chain would "
                        "sample a truncated posterior. Use a proposal with wider support."
                    )


class Custom:
    """A user's `Proposal`, bound to a block."""

    def __init__(self, proposal: Proposal, block: Block) -> None:
        self._proposal, self._block, self._scale = proposal, block, OwnScale(block)
        self._integers = np.flatnonzero(block.kinds != Kind.REAL)

    def draw(self, rng: np.random.Generator, count: int) -> Batch:
        """Return only the uniforms: the proposals depend on the state."""
        unused = np.zeros((count, self._block.size))
        return _batch(Moves(unused, np.zeros(count), rng.random(count), False))

    def propose(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> float:
        """Write a proposal from x into y; return log q(x | y) - log q(y | x)."""
        (own_x,), (jacobian_x,) = self._scale.to_own(x[None])
        own_y = np.array(self._proposal.propose(own_x.copy(), rng), dtype=float).ravel()
        if own_y.shape != x.shape or (own_y[self._integers] % 1 != 0).any():
            raise ValueError(
                f"propose() returned {own_y}. It must return {len(x)} numbers, whole ones for "
                "discrete variables."
            )
        y[:] = self._scale.to_sampled(own_y[None])[0]
        if not np.isfinite(y).all():
            return -np.inf
        there = float(np.sum(self._proposal.logpdf(own_y, own_x)))
        back = float(np.sum(self._proposal.logpdf(own_x, own_y)))
        if not np.isfinite(there) or np.isnan(back):
            raise ValueError(
                f"logpdf() gave {there} for a move that propose() made, {own_x} to {own_y}, and "
                f"{back} for its reverse. Make logpdf(y, x) the log density of propose(x)."
            )
        return back + jacobian_x - there - self._scale.to_own(y[None])[1][0]


def _batch(moves: Moves) -> Batch:
    return Batch(moves, np.full(moves.step.shape, np.nan), np.full(len(moves.uniform), JOINT))
