"""Reading and preparing PyTensor graphs."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.random.type import RandomType

from pymc_rb.boxes.own_ops import as_box, users_ops
from pymc_rb.model.block import Block
from pymc_rb.model.families import has_dims
from pymc_rb.numerics.pytensor_function import Compiled

# PyTensor changes its global settings while it compiles. Two threads at once would leave one's
# mode in force for the rest of the user's session.
_compiling = threading.RLock()


def compile_for(model: Any, inputs: list[Any], outputs: Any, **compile_kwargs: Any) -> Compiled:
    """Compile graphs of a model."""
    options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
    with _compiling, model:  # the model is for its check_bounds
        return Compiled(pm.compile(inputs, outputs, **options))


def is_random(*outputs: Any) -> bool:
    """Return whether evaluating `outputs` draws random numbers."""

    def has_generator(graphs: Any) -> bool:
        return any(isinstance(variable.type, RandomType) for variable in graph_inputs(graphs))

    # A generator may be there for a shape alone, and rewriting removes that use.
    return has_generator(outputs) and has_generator(
        rewrite_graph(list(outputs), include=("ShapeOpt", "canonicalize"), clone=True)
    )


def has_black_box(*outputs: Any) -> bool:
    """Return whether computing `outputs` runs an Op of the user's own, also within other Ops."""
    return any(users_ops(variable.owner.op) for variable in ancestors(outputs) if variable.owner)


def data_behind(outputs: Sequence[Any]) -> list[Any]:
    """Return the `pm.Data` on which some graphs depend."""
    shared = [root for root in graph_inputs(outputs) if isinstance(root, SharedVariable)]
    return [variable for variable in shared if not isinstance(variable.type, RandomType)]


def logp_terms(model: Any) -> list[Any]:
    """Return the log density's terms, entry by entry, as plain tensors."""
    return [term.values if has_dims(term) else term for term in model.logp(sum=False)]


def total_of(terms: Sequence[Any]) -> Any:
    """Return the sum of all their entries."""
    return pt.sum([pt.sum(term) for term in terms]).astype("float64")


def of_flat_vector(block: Block, outputs: list[Any], x: Any = None) -> tuple[Any, list[Any]]:
    """Return a float64 vector x, and `outputs` with the block's variables read from it.

    In these copies, the user's own Ops have become black boxes. A scan's buffer starts as zeros,
    since whatever its memory held would otherwise be among a box's inputs.
    """
    x = pt.tensor("x", dtype="float64", shape=(block.size,)) if x is None else x
    parts = {}
    for variable, shape, where in zip(block.variables, block.shapes, block.slices, strict=True):
        own = x[where] if variable.dtype.startswith("float") else pt.floor(x[where])
        parts[variable] = variable.type.filter_variable(own.reshape(shape).astype(variable.dtype))
    outputs = graph_replace(outputs, parts, strict=False)
    ops = {node: op for node in toposort(outputs) if (op := as_box(node)) is not None}
    ops |= {node: _zeros(node.op) for node in toposort(outputs) if isinstance(node.op, AllocEmpty)}
    return x, substituted(outputs, {}, ops)


def _zeros(empty: Any) -> Callable[..., Any]:
    return lambda *shape, return_list: [pt.zeros(shape, empty.dtype)]


def substituted(
    outputs: Sequence[Any], variables: dict[Any, Any], ops: dict[Any, Any] | None = None
) -> list[Any]:
    """Return copies of graphs in which some variables, and the Ops of some nodes, are others."""
    copies, ops = dict(variables), ops or {}
    for node in toposort(outputs, blockers=variables):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        if node in ops:
            copies.update(zip(node.outputs, ops[node](*inputs, return_list=True), strict=True))
        elif not copies.keys().isdisjoint(node.inputs):
            new = node.clone_with_new_inputs(inputs)
            copies.update(zip(node.outputs, new.outputs, strict=True))
    return [copies.get(output, output) for output in outputs]


def merged(outputs: Sequence[Any]) -> list[Any]:
    """Return copies of graphs in which equal computations, and so equal calls, are made once."""
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    MergeOptimizer().rewrite(graph)
    return list(graph.outputs)
