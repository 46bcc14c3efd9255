"""Preparing and calling PyTensor graphs."""

import os
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import pymc as pm
import pytensor.link.numba.dispatch.basic  # noqa: F401  its warning filters must outlast ours
import pytensor.tensor as pt
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_rb.model.block import Block
from pymc_rb.model.families import has_dims


def is_random(*outputs: Any) -> bool:
    """Return whether evaluating `outputs` draws random numbers."""

    def has_generator(graphs: Any) -> bool:
        return any(isinstance(variable.type, RandomType) for variable in graph_inputs(graphs))

    # A generator may be there for a shape alone, and rewriting removes that use.
    return has_generator(outputs) and has_generator(
        rewrite_graph(list(outputs), include=("ShapeOpt", "canonicalize"), clone=True)
    )


def logp_terms(model: Any) -> list[Any]:
    """Return the log density's terms, entry by entry, as plain tensors."""
    return [term.values if has_dims(term) else term for term in model.logp(sum=False)]


def of_flat_vector(block: Block, outputs: list[Any]) -> tuple[Any, list[Any]]:
    """Return a float64 vector x, and `outputs` with the block's variables read from it."""
    x = pt.tensor("x", dtype="float64", shape=(block.size,))
    parts = {
        variable: variable.type.filter_variable(x[where].reshape(shape).astype(variable.dtype))
        for variable, shape, where in zip(block.variables, block.shapes, block.slices, strict=True)
    }
    return x, graph_replace(outputs, parts, strict=False)


def is_black_box(op: Any) -> bool:
    """Return whether an Op is the user's own code."""
    ours = type(op).__module__.split(".")[0] in ("pytensor", "pymc")
    return isinstance(op, FromFunctionOp) or (isinstance(op, Op) and not ours)


def _runs_black_box(op: Any) -> bool:
    if hasattr(op, "core_op") and _runs_black_box(op.core_op):
        return True
    return is_black_box(op) or has_black_box(*getattr(op, "inner_outputs", ()))


def has_black_box(*outputs: Any) -> bool:
    """Return whether computing `outputs` runs an Op of the user's own, also within another Op."""
    return any(v.owner is not None and _runs_black_box(v.owner.op) for v in ancestors(outputs))


def black_box_calls(*outputs: Any) -> int:
    """Return how many calls of such Ops remain once equal ones are merged."""
    merged = rewrite_graph(list(outputs), include=(), custom_rewrite=MergeOptimizer(), clone=True)
    nodes = {variable.owner for variable in ancestors(merged)} - {None}
    return sum(_runs_black_box(node.op) for node in nodes)


def raised_in_black_box(error: BaseException) -> bool:
    """Return whether an exception came from within an Op of the user's own."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(is_black_box(frame.f_locals.get("self")) for frame, _ in frames)


@contextmanager
def on_black_box(action: Literal["error", "ignore"]) -> Iterator[None]:
    """Raise or silence the warning by which PyTensor says that Numba must call back to Python."""
    with warnings.catch_warnings():
        warnings.filterwarnings(action, ".*object mode")
        yield


class Compiled:
    """A PyTensor function that threads can share, and that raises an Op's own exception."""

    def __init__(self, model: Any, inputs: list[Any], outputs: Any, **compile_kwargs: Any) -> None:
        options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        with model:  # for its check_bounds
            self.function = pm.compile(inputs, outputs, **options)
        self._locks: dict[int, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        """Evaluate the outputs."""
        try:
            with self._locks.setdefault(os.getpid(), threading.Lock()):  # a fork may copy it held
                return self.function(*arguments)
        except Exception as error:
            # PyTensor raises a copy, made from the original's message with hints appended.
            original = error.__context__
            if original is None or "Apply node that caused" not in f"{error.args}{vars(error)}":
                raise
        raise original

    def __getstate__(self) -> Any:
        return self.function

    def __setstate__(self, function: Any) -> None:
        self.function, self._locks = function, {}
