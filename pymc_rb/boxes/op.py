"""The PyTensor Op that stands for a call of the user's code."""

import itertools
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import get_numba_type, numba_funcify, numba_njit

from pymc_rb.boxes.function import Function
from pymc_rb.boxes.memory import Memory
from pymc_rb.boxes.results import Declared

_ops: weakref.WeakValueDictionary[int, "BoxOp"] = weakref.WeakValueDictionary()
_numbers = itertools.count()


class BoxOp(Op):
    """A function with its data, and what it is declared to return.

    Ops with one `source` and the same data are equal, so that their calls merge. A vectorised
    function takes a leading axis of points in the inputs that are marked in `stacked`.
    """

    def __init__(
        self, function: Function, declared: Declared, source: Any, stacked: Sequence[bool] = ()
    ) -> None:
        self.function, self.declared, self.stacked = function, declared, tuple(stacked)
        self.source, self.memory = source, Memory()

    def make_node(self, *inputs: Any) -> Any:
        """Apply it."""
        return Apply(self, inputs, [kind() for kind in self.declared.types])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        """Store the outputs."""
        for cell, value in zip(outputs, self.call(inputs), strict=True):
            cell[0] = value

    def call(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        """Return the outputs at one point, from this process."""
        return self.memory.through(self._compute, inputs)

    def _compute(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        if not self.stacked:
            return self.declared.read(self.function(inputs))
        pairs = zip(inputs, self.stacked, strict=True)
        inputs = [np.asarray(value)[None] if is_stacked else value for value, is_stacked in pairs]
        return self.declared.read_many(self.function(inputs), 1)[0]

    def _identity(self) -> tuple[Any, ...]:
        return self.source, self.function.positional, self.function.keywords, self.stacked

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoxOp) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(BoxOp)

    def __str__(self) -> str:
        return self.declared.name


def _call(number: int, inputs: Sequence[Any]) -> Any:
    outputs = _ops[number].call(inputs)
    return outputs[0] if len(outputs) == 1 else tuple(outputs)


@numba_funcify.register(BoxOp)
def _by_number(op: BoxOp, node: Any, **_: Any) -> Any:
    """For graphs that other steps and PyMC compile.

    PyTensor's own route through Numba's object mode pickles the Op, and so all of a likelihood's
    data. Here the compiled code holds only a number, by which the Op is looked up.
    """
    warnings.warn(f"Numba will use object mode to run {op}.", UserWarning, stacklevel=2)
    _ops[number := next(_numbers)] = op
    kinds = [get_numba_type(output.type) for output in node.outputs]
    kind = kinds[0] if len(kinds) == 1 else numba.types.Tuple(kinds)

    def perform(*inputs: Any) -> Any:
        with numba.objmode(result=kind):
            result = _call(number, inputs)
        return result

    return numba_njit(perform)
