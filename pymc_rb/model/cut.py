"""A model's log density, cut into each box's inputs, the boxes, and the remainder.

    x --(PyTensor)--> a box's inputs --(the user's code)--> its outputs --(PyTensor)--> log density

Boxes may feed one another, so they come in *stages*: the inputs of one stage depend only on x and
on the outputs of earlier stages. Wherever a method takes `outputs`, they are those of all boxes so
far in one flat list, in the order of `boxes`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors, toposort

from pymc_rb.boxes.dispatcher import Arrays, Box
from pymc_rb.boxes.function import Bound
from pymc_rb.boxes.op import BoxOp
from pymc_rb.model.block import Block
from pymc_rb.model.graphs import compile_for, merged, of_flat_vector, substituted, total_of
from pymc_rb.numerics.pytensor_function import Compiled, on_black_box

CallBoxes = Callable[[list[Box], list[Arrays]], list[Arrays]]
"""From the boxes of a stage and the inputs of each, to the outputs of each."""


class NotANumber(ArithmeticError):
    """Numba's linear algebra raises where other backends return NaN."""


class Stage(NamedTuple):
    """Boxes that can be called side by side, a function for their inputs, and each one's part."""

    boxes: list[Box]
    inputs: Compiled
    parts: list[slice]


class Cut:
    """The compiled parts. `others` holds the values of other steps' variables.

    `logp` and `box_inputs` are graphs of `x` and of `box_outputs`, which stand in for the calls.
    """

    def __init__(self, block: Block, terms: list[Any], compile_kwargs: dict[str, Any]) -> None:
        self.block, self.compile_kwargs, self.others = block, compile_kwargs, list[np.ndarray]()
        self.x, terms = of_flat_vector(block, terms)
        terms = merged(terms)
        stages, varying = _stages_of(terms, [self.x, *block.others])
        self._stand_ins: dict[Any, Any] = {}  # a new input for each output of a box
        self._data_graphs: list[dict[int, Any]] = []
        self.boxes: list[Box] = []
        self.box_inputs: list[list[Any]] = []
        self.box_outputs: list[list[Any]] = []
        self.stages = [self._add_stage(nodes, varying) for nodes in stages]
        paid = [term for term in terms if not self._stand_ins.keys().isdisjoint(ancestors([term]))]
        free = [term for term in terms if term not in paid]
        (paid_total,) = substituted([total_of(paid)], self._stand_ins)
        self.logp = total_of(free) + paid_total
        self._free = self._compile([total_of(free)], [])
        self._rest = self._compile([paid_total], list(self._stand_ins.values())) if paid else None

    def free_terms(self, x: np.ndarray) -> float:
        """Return the part of the log density that depends on no box."""
        return float(self._run(self._free, x, ())[0])

    def inputs(self, stage: Stage, x: np.ndarray, outputs: Arrays) -> list[Arrays]:
        """Return those of each box of a stage."""
        values = self._run(stage.inputs, x, outputs)
        return [values[own] for own in stage.parts]

    def outputs(self, x: np.ndarray, call: CallBoxes) -> list[np.ndarray]:
        """Return those of all boxes, with their calls made by `call`."""
        outputs: list[np.ndarray] = []
        for stage in self.stages:
            for own in call(stage.boxes, self.inputs(stage, x, outputs)):
                outputs += own
        return outputs

    def paid_terms(self, x: np.ndarray, outputs: Arrays) -> float:
        """Return the rest of the log density, given the outputs of all boxes."""
        return 0.0 if self._rest is None else float(self._run(self._rest, x, outputs)[0])

    def given_outputs(self, graphs: list[Any]) -> tuple[Compiled, bool]:
        """Compile other graphs of the model, to take the boxes' outputs after x if they use them.

        Return whether they do. A call that the density does not make stays inside the function.
        """
        graphs, count = of_flat_vector(self.block, graphs, self.x)[1], len(self._stand_ins)
        together = merged([*self._stand_ins, *graphs])
        stand_ins = dict(zip(together[:count], self._stand_ins.values(), strict=True))
        graphs = substituted(together[count:], stand_ins)
        uses_them = not set(stand_ins.values()).isdisjoint(ancestors(graphs))
        return self._compile(graphs, list(self._stand_ins.values()) if uses_them else []), uses_them

    def read_data(self) -> None:
        """Give each box the present values of its inputs that are data."""
        for box, graphs in zip(self.boxes, self._data_graphs, strict=True):
            box.bound.data = {index: _value_of(graph) for index, graph in graphs.items()}

    def _run(self, function: Compiled, x: np.ndarray, outputs: Arrays) -> list[np.ndarray]:
        try:
            return function.unshared(x, *self.others, *outputs)
        except np.linalg.LinAlgError as error:
            raise NotANumber from error

    def _add_stage(self, nodes: list[Any], varying: set[Any]) -> Stage:
        boxes, inputs = list[Box](), []
        for node in nodes:
            # A vectorised function was told which of its inputs come with an axis of points.
            varies = node.op.stacked or [variable in varying for variable in node.inputs]
            inputs.append([v for v, own in zip(node.inputs, varies, strict=True) if own])
            self._data_graphs.append({i: v for i, v in enumerate(node.inputs) if not varies[i]})
            boxes.append(Box(len(self.boxes) + len(boxes), node.op, Bound(node.op.function, {})))
        graphs = substituted([variable for own in inputs for variable in own], self._stand_ins)
        function = self._compile(graphs, list(self._stand_ins.values()))
        self._stand_ins |= {output: output.type() for node in nodes for output in node.outputs}
        self.boxes += boxes
        edges = np.cumsum([0, *map(len, inputs)]).tolist()
        parts = list(map(slice, edges[:-1], edges[1:]))
        self.box_inputs += [graphs[own] for own in parts]
        self.box_outputs += [[self._stand_ins[output] for output in node.outputs] for node in nodes]
        return Stage(boxes, function, parts)

    def _compile(self, graphs: list[Any], stand_ins: list[Any]) -> Compiled:
        inputs = [self.x, *self.block.others, *stand_ins]
        with on_black_box("ignore"):
            return compile_for(self.block.model, inputs, graphs, **self.compile_kwargs)


def _stages_of(terms: list[Any], variables: list[Any]) -> tuple[list[list[Any]], set[Any]]:
    """Return the nodes of the boxes by stage, and everything that depends on the variables."""
    stages: list[list[Any]] = []
    boxes_behind = dict.fromkeys(variables, 0)  # the most on any path from a variable
    for node in toposort(terms):
        if behind := [boxes_behind[v] for v in node.inputs if v in boxes_behind]:
            depth = max(behind)
            if isinstance(node.op, BoxOp):
                if depth == len(stages):
                    stages.append([])
                stages[depth].append(node)
                depth += 1
            boxes_behind |= dict.fromkeys(node.outputs, depth)
    return stages, set(boxes_behind)


def _value_of(graph: Any) -> Any:
    """Large data must not be copied, as a compiled function would do."""
    if isinstance(graph, Constant):
        return graph.data
    if isinstance(graph, SharedVariable):
        return graph.get_value(borrow=True)
    return pytensor.function([], graph, mode="FAST_COMPILE")()
