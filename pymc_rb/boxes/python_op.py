"""Ops that call Python from a graph, without Numba seeing what they hold.

PyTensor's own route through Numba's object mode pickles the Op, and so all of a likelihood's data.
Here the compiled code holds only a number, by which the Op is looked up.
"""

import itertools
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from pytensor.graph import Apply, Op
from pytensor.graph.traversal import toposort
from pytensor.link.numba.dispatch.basic import get_numba_type, numba_funcify, numba_njit

from pymc_rb.boxes.results import refuse_masked

_ops: weakref.WeakValueDictionary[int, "PythonOp"] = weakref.WeakValueDictionary()
_numbers, _thread = itertools.count(), threading.local()


class PythonOp(Op):
    """An Op that is defined by `call`, and by the types of its outputs."""

    output_types: list[Any]
    vectorised = False

    def make_node(self, *inputs: Any) -> Any:
        """Apply it."""
        return Apply(self, inputs, [kind() for kind in self.output_types])

    def call(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        """Return the outputs."""
        raise NotImplementedError

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        """Store the outputs."""
        for cell, value in zip(outputs, _outputs_of(self, inputs), strict=True):
            cell[0] = value


Answer = Callable[[PythonOp, Sequence[Any]], list[np.ndarray]]


@contextmanager
def answered_by(answer: Answer | None) -> Iterator[None]:
    """Have graphs in this thread take the outputs of these Ops from a function."""
    before, _thread.answer = getattr(_thread, "answer", None), answer
    try:
        yield
    finally:
        _thread.answer = before


@contextmanager
def replaced_by(copies: dict[PythonOp, PythonOp]) -> Iterator[None]:
    """Have code that was compiled for some Ops call copies of them, in this thread."""
    before, _thread.copies = getattr(_thread, "copies", {}), copies
    try:
        yield
    finally:
        _thread.copies = before


def ones(op: PythonOp, inputs: Sequence[Any]) -> list[np.ndarray]:
    """Return outputs that cost no call, for a graph whose result is not wanted."""
    return [np.ones(kind.shape, kind.dtype) for kind in op.output_types]


def _outputs_of(op: PythonOp, inputs: Sequence[Any]) -> list[np.ndarray]:
    answer = getattr(_thread, "answer", None)
    return op.call(inputs) if answer is None else answer(op, inputs)


def _call(number: int, inputs: Sequence[Any]) -> Any:
    op = _ops[number]
    outputs = _outputs_of(getattr(_thread, "copies", {}).get(op, op), inputs)
    return outputs[0] if len(outputs) == 1 else tuple(outputs)


@numba_funcify.register(PythonOp)
def _by_number(op: PythonOp, node: Any, **_: Any) -> Any:
    warnings.warn(f"Numba will use object mode to run {op}.", UserWarning, stacklevel=2)
    _ops[number := next(_numbers)] = op
    kinds = [get_numba_type(output.type) for output in node.outputs]
    kind = kinds[0] if len(kinds) == 1 else numba.types.Tuple(kinds)

    def perform(*inputs: Any) -> Any:
        with numba.objmode(result=kind):
            result = _call(number, inputs)
        return result

    return numba_njit(perform)


class UsersOp(PythonOp):
    """Stands for an Op of the user's in our own copy of a graph."""

    def __init__(self, op: Op, inputs: list[Any], outputs: list[Any]) -> None:
        self.op, self.output_types = op, [output.type for output in outputs]
        self._node = Apply(op, [v.type() for v in inputs], [v.type() for v in outputs])
        self.view_map, self.destroy_map = op.view_map, op.destroy_map

    def call(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        """Return the outputs."""
        cells: list[Any] = [[None] for _ in self._node.outputs]
        self.op.perform(self._node, inputs, cells)
        for (value,) in cells:
            refuse_masked(value, self.op)
        return [value for (value,) in cells]

    def __str__(self) -> str:
        return str(self.op)


def has_only_perform(op: Op) -> bool:
    """Return whether every backend would run an Op through its `perform`."""
    kind = type(op)
    return (
        numba_funcify.dispatch(kind) is numba_funcify.dispatch(object)
        and kind.make_thunk is Op.make_thunk
        and kind.prepare_node is Op.prepare_node
    )


def with_users_ops(outputs: list[Any], nodes: set[Any]) -> list[Any]:
    """Return a copy of a graph in which those nodes have `UsersOp`s."""
    copies: dict[Any, Any] = {}
    wrappers: dict[Any, UsersOp] = {}  # shared, so that equal calls still merge
    for node in toposort(outputs):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        if node in nodes:
            key = node.op, *(variable.type for variable in node.inputs + node.outputs)
            op = wrappers.setdefault(key, UsersOp(node.op, node.inputs, node.outputs))
            copies.update(zip(node.outputs, op.make_node(*inputs).outputs, strict=True))
        elif not copies.keys().isdisjoint(node.inputs):
            new = node.clone_with_new_inputs(inputs)
            copies.update(zip(node.outputs, new.outputs, strict=True))
    return [copies.get(output, output) for output in outputs]
