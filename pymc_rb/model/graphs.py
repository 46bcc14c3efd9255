"""Reading and preparing PyTensor graphs."""

import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import pytensor.link.numba.dispatch.basic  # noqa: F401  its warning filters must outlast ours
import pytensor.tensor as pt
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_rb.boxes.python_op import has_only_perform, with_users_ops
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
    parts = {}
    for variable, shape, where in zip(block.variables, block.shapes, block.slices, strict=True):
        own = x[where] if variable.dtype.startswith("float") else pt.floor(x[where])
        parts[variable] = variable.type.filter_variable(own.reshape(shape).astype(variable.dtype))
    outputs = graph_replace(outputs, parts, strict=False)
    nodes = {v.owner for v in ancestors(outputs) if v.owner and is_black_box(v.owner.op)}
    return x, with_users_ops(outputs, {node for node in nodes if has_only_perform(node.op)})


def is_black_box(op: Any) -> bool:
    """Return whether an Op is the user's own code."""
    ours = type(op).__module__.split(".")[0] in ("pytensor", "pymc")
    return isinstance(op, FromFunctionOp) or (isinstance(op, Op) and not ours)


def _black_boxes_in(op: Any) -> list[Any]:
    inner = _black_boxes_in(op.core_op) if hasattr(op, "core_op") else []
    return [op] * is_black_box(op) + inner + black_boxes(*getattr(op, "inner_outputs", ()))


def black_boxes(*outputs: Any) -> list[Any]:
    """Return the Ops of the user's own that computing `outputs` runs, also within other Ops."""
    nodes = dict.fromkeys(v.owner for v in ancestors(outputs) if v.owner)
    return list({id(op): op for node in nodes for op in _black_boxes_in(node.op)}.values())


def has_black_box(*outputs: Any) -> bool:
    """Return whether there is one."""
    return bool(black_boxes(*outputs))


def black_box_calls(*outputs: Any) -> int:
    """Return how many calls of such Ops remain once equal ones are merged."""
    merged = rewrite_graph(list(outputs), include=(), custom_rewrite=MergeOptimizer(), clone=True)
    nodes = {variable.owner for variable in ancestors(merged)} - {None}
    return sum(bool(_black_boxes_in(node.op)) for node in nodes)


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
