"""Carrying a user's proposal from the variables' own scale to the one that PyMC samples."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_rb.model.block import Block
from pymc_rb.model.families import has_dims, is_fixed, transform_name
from pymc_rb.model.graphs import compile_for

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
            compile_for(block.model, [rows], pt.concatenate(forward, 1)),
            compile_for(block.model, [rows], [own, log_jacobian]),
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
