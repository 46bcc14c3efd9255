"""Treating a user's own Op as a black box, in our copy of the model's graph."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import get_default_mode
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Apply, Op
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.tensor import TensorType

from pymc_rb.boxes.function import Function, Input
from pymc_rb.boxes.op import BoxOp
from pymc_rb.boxes.results import Declared
from pymc_rb.numerics.pytensor_function import Compiled, on_black_box

_WRAPPERS = "FromFunctionOp", "JAXOp", "DifferentialEquation"  # PyTensor's and PyMC's own


def users_ops(op: Any) -> list[Any]:
    """Return the Ops of the user's own code that an Op is, or holds, as a scan may."""
    is_library = type(op).__module__.split(".")[0] in ("pytensor", "pymc")
    found = (
        [op] if isinstance(op, Op) and (type(op).__name__ in _WRAPPERS or not is_library) else []
    )
    inner = [v.owner.op for v in ancestors(getattr(op, "inner_outputs", ())) if v.owner]
    if hasattr(op, "core_op"):
        inner.append(op.core_op)
    return found + [own for part in inner for own in users_ops(part)]


def calls_python(op: Any) -> bool:
    """Return whether an Op runs code of the user's that Numba cannot compile."""
    return any(isinstance(own, BoxOp) or not _has_numba(own) for own in users_ops(op))


def as_box(node: Any) -> BoxOp | None:
    """Return the Op to put in a node's place, if it calls Python and takes and gives arrays."""
    types = [variable.type for variable in (*node.inputs, *node.outputs)]
    if isinstance(node.op, BoxOp) or not calls_python(node.op):
        return None
    if not all(isinstance(kind, TensorType) for kind in types):
        return None
    remedy = "Make the result and the declared type agree, as by a sum or by np.ravel."
    declared = Declared(f"The Op {node.op}", types[len(node.inputs) :], True, remedy)
    function = Function(_Node(node), list(map(Input, range(len(node.inputs)))), {})
    return BoxOp(function, declared, (node.op, *types))


def _has_numba(op: Any) -> bool:
    return numba_funcify.dispatch(type(op)) is not numba_funcify.dispatch(object)


class _Node:
    """One node as a plain function, which returns a list of whatever its Op stores."""

    def __init__(self, node: Any) -> None:
        inputs, outputs = ([v.type() for v in own] for own in (node.inputs, node.outputs))
        self._node, kind = Apply(node.op, inputs, outputs), type(node.op)
        self._needs_compiling = not (
            users_ops(node.op) == [node.op]
            and kind.make_thunk is Op.make_thunk
            and kind.prepare_node is Op.prepare_node
        )

    def __call__(self, *inputs: np.ndarray) -> Any:
        node = self._node
        if isinstance(node.op, FromFunctionOp):
            # Its `perform` would take a list of numbers for a list of outputs.
            result = vars(node.op)["_FromFunctionOp__fn"](*inputs)
            is_list_of_one = isinstance(result, list | tuple) and len(result) == 1
            is_wrapped = is_list_of_one and np.ndim(result[0]) == node.outputs[0].ndim
            return result if len(node.outputs) > 1 or is_wrapped else [result]
        if self._needs_compiling:
            return self._compiled(*inputs)
        cells: list[Any] = [[None] for _ in node.outputs]
        node.op.perform(node, list(inputs), cells)
        return [value for (value,) in cells]

    @cached_property
    def _compiled(self) -> Compiled:
        with on_black_box("ignore"):
            # Lifting a call out of a loop would make one simulation of many with equal inputs.
            mode = get_default_mode().excluding("scan_pushout")
            return Compiled(pytensor.function(self._node.inputs, self._node.outputs, mode))
