"""Evaluating graphs for many points at once, as a population asks for hundreds at a time."""

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.sparse import SparseTensorType
from pytensor.tensor.basic import Split

from pymc_rb.model.graphs import compile_for, merged, substituted
from pymc_rb.numerics.interpreted import interpreted


class Batched:
    """A function whose arguments and results have a first axis of points.

    A point at which it raises gets NaN, as an emulator may give outputs that a model cannot take.
    """

    def __init__(self, model: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._axes, self._dtypes = [own.ndim for own in outputs], [own.dtype for own in inputs]
        outputs = _spelt_out(outputs)
        self._is_looped = any(map(_needs_compiling, toposort(outputs)))
        if self._is_looped:
            self._function = compile_for(model, list(inputs), outputs, mode="NUMBA")
            return
        batches = [pt.tensor(dtype=own.dtype, shape=(None, *own.type.shape)) for own in inputs]
        batched = vectorize_graph(outputs, dict(zip(inputs, batches, strict=True)))
        self._function = compile_for(model, batches, batched, mode=interpreted())

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        """Return a row for each point, with all its results flattened one after another."""
        count = len(arguments[0])
        try:
            rows = [own.reshape(count, -1) for own in self.apart(*arguments)]
        except (ArithmeticError, ValueError, IndexError, AssertionError):
            if count == 1:
                return np.full((1, 1), np.nan)
            halves = [
                self(*(own[part] for own in arguments))
                for part in (slice(count // 2), slice(count // 2, None))
            ]
            width = max(own.shape[1] for own in halves)
            return np.vstack([np.broadcast_to(own, (len(own), width)) for own in halves])
        return np.hstack(rows, dtype=np.float64)

    def apart(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """Return each result in its own shape, or raise."""
        arrays = list(map(np.ascontiguousarray, arguments, self._dtypes))
        with np.errstate(all="ignore"):
            if self._is_looped:
                rows = [
                    self._function(*(own[i, ...] for own in arrays)) for i in range(len(arrays[0]))
                ]
                return list(map(np.array, zip(*rows, strict=True)))
            results = self._function(*arrays)
        return [
            np.broadcast_to(own, (len(arguments[0]), *own.shape[own.ndim - axes :]))
            for own, axes in zip(results, self._axes, strict=True)
        ]


def _needs_compiling(node: Any) -> bool:
    """NumPy cannot apply a loop or a sparse matrix to many points at once."""
    is_sparse = any(isinstance(own.type, SparseTensorType) for own in node.inputs)
    return is_sparse or isinstance(node.op, Scan)


def _spelt_out(graphs: Sequence[Any]) -> Sequence[Any]:
    """Return copies without the Ops that PyTensor would apply point by point."""
    ways: dict[type, Any] = {Split: _as_slices, OpFromGraph: _inner_graph}
    found = {
        node: partial(way, node.op)
        for node in toposort(graphs)
        for kind, way in ways.items()
        if isinstance(node.op, kind)
    }
    return _spelt_out(substituted(graphs, {}, found)) if found else graphs


def _as_slices(split: Any, whole: Any, *others: Any, return_list: bool) -> list[Any]:
    """The gradient of a concatenation is a split."""
    axis = int(others[0].eval()) if len(others) > 1 else split.axis  # PyTensor 2, or 3
    edges, before = pt.concatenate([[0], others[-1].cumsum()]), [slice(None)] * (axis % whole.ndim)
    return [whole[(*before, slice(edges[i], edges[i + 1]))] for i in range(split.len_splits)]


def _inner_graph(op: Any, *inputs: Any, return_list: bool) -> list[Any]:
    is_old = pytensor.__version__.startswith("2.")
    home = import_module(
        "pytensor.tensor.rewriting.ofg" if is_old else "pytensor.compile.rewriting"
    )
    return home.inline_ofg_node(op.make_node(*inputs))


def simplified(model: Any, graphs: Sequence[Any]) -> list[Any]:
    """Return stable copies of graphs, in which an invalid parameter gives -inf and no error."""
    checks = "check_parameter_to_ninf_switch" if model.check_bounds else "remove_check_parameter"
    include = "canonicalize", "stabilize", f"local_{checks}"
    return rewrite_graph(merged(graphs), include=include)
