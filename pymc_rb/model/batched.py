"""Evaluating graphs for many points at once, as a population asks for hundreds at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Split

from pymc_rb.model.graphs import compile_for, merged, substituted
from pymc_rb.numerics.interpreted import interpreted


class Batched:
    """A function whose arguments and results have a first axis of points.

    A point at which it raises gets NaN, as an emulator may give outputs that a model cannot take.
    """

    def __init__(self, model: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        batches = [pt.tensor(dtype=own.dtype, shape=(None, *own.type.shape)) for own in inputs]
        splits = {n: _as_slices(n.op) for n in toposort(outputs) if isinstance(n.op, Split)}
        batched = vectorize_graph(
            substituted(outputs, {}, splits), dict(zip(inputs, batches, strict=True))
        )
        self._function = compile_for(model, batches, batched, mode=interpreted())
        self._axes, self._dtypes = [own.ndim for own in outputs], [own.dtype for own in inputs]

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
        with np.errstate(all="ignore"):
            results = self._function(*map(np.asarray, arguments, self._dtypes))
        return [
            np.broadcast_to(own, (len(arguments[0]), *own.shape[own.ndim - axes :]))
            for own, axes in zip(results, self._axes, strict=True)
        ]


def _as_slices(split: Any) -> Callable[..., Any]:
    """The gradient of a concatenation is a split, which PyTensor would make point by point."""

    def slices(whole: Any, *others: Any, return_list: bool) -> list[Any]:
        axis = int(others[0].eval()) if len(others) > 1 else split.axis  # PyTensor 2, or 3
        edges, before = (
            pt.concatenate([[0], others[-1].cumsum()]),
            [slice(None)] * (axis % whole.ndim),
        )
        return [whole[(*before, slice(edges[i], edges[i + 1]))] for i in range(split.len_splits)]

    return slices


def simplified(model: Any, graphs: Sequence[Any]) -> list[Any]:
    """Return stable copies of graphs, in which an invalid parameter gives -inf and no error."""
    checks = "check_parameter_to_ninf_switch" if model.check_bounds else "remove_check_parameter"
    include = "canonicalize", "stabilize", f"local_{checks}"
    return rewrite_graph(merged(graphs), include=include)
