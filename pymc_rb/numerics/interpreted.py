"""A PyTensor mode that compiles nothing, and applies NumPy to whole arrays.

Compiling takes seconds for a small model, and minutes for one with a hundred boxes. That does not
pay for a function that is called a few thousand times.
"""

import importlib
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor.elemwise import Elemwise

# PyTensor's interpreter would apply these to one number at a time.
_BY_NUMPY: dict[type, Callable[..., Any]] = {
    scalar.Add: lambda *terms: reduce(np.add, terms),
    scalar.Mul: lambda *factors: reduce(np.multiply, factors),
    scalar.Cast: np.array,
    scalar.Identity: np.array,
    scalar.Second: lambda like, value: np.broadcast_arrays(like, value)[1].copy(),
    scalar.Clip: np.clip,
    scalar.Softplus: lambda x: np.logaddexp(0.0, x),
    scalar.Log1mexp: lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def interpreted() -> Mode:
    """Return the mode."""
    rewrites = RewriteDatabaseQuery(
        include=["fast_compile", "ShapeOpt", "canonicalize", "stabilize", "specialize"],
        exclude=["cxx_only", "BlasOpt", "fusion", "inplace", "scan_pushout"],
    )
    return Mode("py", rewrites.register((in2out(_apply_numpy), 100)))


class _ByNumpy(Op):
    """An elementwise operation as one call of NumPy's or SciPy's."""

    def __init__(self, operation: Any, result: Any) -> None:
        self._operation, self._result = operation, result
        self._function = _function_for(operation)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ByNumpy, (self._operation, self._result)

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [self._result()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        dtype = self._result.numpy_dtype
        if dtype.kind == "f":  # NumPy would work on small integers in half precision
            inputs = [own if own.dtype.kind == "f" else own.astype(dtype) for own in inputs]
        with np.errstate(all="ignore"):
            outputs[0][0] = np.asarray(self._function(*inputs), dtype)


def _function_for(operation: Any) -> Any:
    if type(operation) in _BY_NUMPY or not getattr(operation, "nfunc_spec", None):
        return _BY_NUMPY.get(type(operation))
    module, _, name = operation.nfunc_spec[0].rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), name)


@node_rewriter([Elemwise])
def _apply_numpy(_graph: Any, node: Any) -> list[Any] | None:
    if len(node.outputs) > 1 or _function_for(node.op.scalar_op) is None:
        return None
    return [_ByNumpy(node.op.scalar_op, node.outputs[0].type)(*node.inputs)]
