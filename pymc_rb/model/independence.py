"""Proving from the graph that a variable's elements are independent given everything else.

Each array that depends on the variable gets its *axes*: where the variable's own axes lie in it,
such that an entry depends only on the element at its position along them. An operation that is
not known to keep that property ends the proof, as a wrong guess would be a silent bias.
"""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_rb.boxes.own_ops import users_ops
from pymc_rb.model.families import has_dims
from pymc_rb.model.faults import CONJUNCTIONS
from pymc_rb.model.graphs import logp_terms

Axes = tuple[int, ...] | None  # None for an array that does not depend on the variable
_LOOK_UPS = tuple(
    getattr(subtensor, name)
    for name in ("AdvancedSubtensor", "AdvancedSubtensor1")
    if hasattr(subtensor, name)
)


class _Unproven(Exception):
    pass


def elementwise_logp(model: Any, variable: Any, shape: tuple[int, ...]) -> Any:
    """Return each element's share of the log density, flattened; or None if they may interact."""
    if has_dims(variable):
        return None
    known: dict[Any, Axes] = {variable: tuple(i for i, size in enumerate(shape) if size > 1)}
    shares = []
    try:
        for term in logp_terms(model):
            for part in _without_checks(term, model.check_bounds):
                if (axes := _axes(part, known)) is not None:
                    others = [i for i in range(part.ndim) if i not in axes]
                    summed = part.transpose(*axes, *others).sum(list(range(len(axes), part.ndim)))
                    shares.append(summed.astype("float64").ravel())
    except (_Unproven, RecursionError):
        return None
    return pt.add(*shares) if len(shares) > 1 else shares[0]


def _without_checks(term: Any, checked: bool) -> list[Any]:
    """Split a term that is -inf unless some conditions all hold: its value, then each condition."""
    op = term.owner.op if term.owner else None
    if isinstance(op, Alloc | SpecifyShape):
        value, *parts = _without_checks(term.owner.inputs[0], checked)
        value = op(value, *term.owner.inputs[1:])
        return [value, *(pt.switch(value.size, part, 0.0) for part in parts)]
    if not (isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf):
        return [term]
    value, *conditions = term.owner.inputs
    parts = _without_checks(value, checked)
    while checked and conditions:
        condition = conditions.pop()
        if condition.owner and isinstance(condition.owner.op, CONJUNCTIONS):
            conditions += condition.owner.inputs
        else:
            parts.append(pt.switch(condition, 0.0, -float("inf")))
    return parts


def _axes(array: Any, known: dict[Any, Axes]) -> Axes:
    if array not in known:
        node = array.owner
        if node is None:
            known[array] = None
        elif isinstance(node.op, Shape | Shape_i):
            _check_shape(node.inputs[0], known)
            known[array] = None
        else:
            inputs = [_axes(each, known) for each in node.inputs]
            depends = any(axes is not None for axes in inputs)
            known[array] = _through(node, inputs) if depends else None
    return known[array]


def _check_shape(array: Any, known: dict[Any, Axes]) -> None:
    """End the proof unless an array has one shape for all values. `nonzero` has none."""
    node, variable = array.owner, next(iter(known))
    if node is None or None not in getattr(array.type, "shape", [None]):
        return
    if variable not in ancestors([array]):
        return
    if isinstance(node.op, CheckAndRaise):
        _check_shape(node.inputs[0], known)
    elif isinstance(node.op, Elemwise | DimShuffle | CAReduce):
        for each in node.inputs:
            _check_shape(each, known)
    else:
        _axes(array, known)  # every operation that this accepts has a fixed shape


def _through(node: Any, inputs: list[Axes]) -> Axes:
    """Return the axes of a node's output."""
    op, first = node.op, inputs[0]
    if users_ops(op):  # whatever it inherits from
        raise _Unproven
    if isinstance(op, Elemwise):
        return _agreed(inputs)
    if first is None:
        return _looked_up(node, inputs)
    if any(axes is not None for axes in inputs[1:]):
        raise _Unproven
    source = list(range(node.inputs[0].ndim))  # of each of the output's axes
    if isinstance(op, DimShuffle):
        source = list(op.new_order)
    elif isinstance(op, CAReduce):
        reduced = source if op.axis is None else [axis % len(source) for axis in op.axis]
        source = [i for i in source if i not in reduced]
    elif isinstance(op, Alloc):
        source = [-1] * (node.outputs[0].ndim - len(source)) + source
    elif isinstance(op, subtensor.Subtensor):
        indices = [*op.idx_list, *[slice(None)] * (len(source) - len(op.idx_list))]
        kept = [(i, index) for i, index in enumerate(indices) if isinstance(index, slice)]
        source = [i if index == slice(None) else -1 for i, index in kept]
    elif not isinstance(op, SpecifyShape | CheckAndRaise):
        raise _Unproven
    if not set(first) <= set(source):
        raise _Unproven
    return tuple(map(source.index, first))


def _looked_up(node: Any, inputs: list[Axes]) -> Axes:
    """Return the axes of ``table[indices]``, where only the indices depend on the variable."""
    if not isinstance(node.op, _LOOK_UPS):
        raise _Unproven
    indices = node.inputs[1:]
    has_slices = any(isinstance(index, slice) for index in getattr(node.op, "idx_list", ()))
    if has_slices or not all(
        getattr(i.type, "dtype", "").lstrip("u").startswith("int") for i in indices
    ):
        raise _Unproven
    most = max(index.ndim for index in indices)
    return _agreed(
        [
            None if axes is None else tuple(axis + most - index.ndim for axis in axes)
            for index, axes in zip(indices, inputs[1:], strict=True)
        ]
    )


def _agreed(inputs: list[Axes]) -> Axes:
    distinct = set(inputs) - {None}
    if len(distinct) > 1:
        raise _Unproven
    return distinct.pop()
