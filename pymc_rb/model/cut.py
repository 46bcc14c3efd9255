"""A model's log density, cut into each box's inputs, the boxes, and the remainder.

    x --(PyTensor)--> a box's inputs --(the user's code)--> its outputs --(PyTensor)--> log density

Boxes may feed one another, so they come in *stages*: the inputs of one stage depend only on x and
on the outputs of earlier stages. Wherever a method takes `outputs`, they are those of all boxes so
far in one flat list, in the order of `boxes`.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors, toposort

from pymc_rb.boxes.agreement import Agreement
from pymc_rb.boxes.dispatcher import Arrays, Box
from pymc_rb.boxes.function import Bound
from pymc_rb.boxes.op import BoxOp
from pymc_rb.boxes.results import IF_IT_GAVE_UP, is_shorter
from pymc_rb.model.block import Block
from pymc_rb.model.faults import InvalidParameter, conditions_in
from pymc_rb.model.graphs import compile_for, merged, of_flat_vector, substituted, total_of
from pymc_rb.model.twins import TwinInGraph, first_twins
from pymc_rb.numerics.interpreted import interpreted
from pymc_rb.numerics.pytensor_function import Compiled, on_black_box

MOST_COMPILED_BOXES = 16  # the time to compile grows faster than their number

CallBoxes = Callable[[list[Box], list[Arrays]], list[Arrays]]
"""From the boxes of a stage and the inputs of each, to the outputs of each."""


class NotANumber(ArithmeticError):
    """Numba's linear algebra raises where other backends return NaN."""


class NoResult(Exception):
    """A box returned a bare -inf or NaN, which is the argument."""


class ByProducts(NamedTuple):
    """A function of x for other graphs of the model. It may also take the boxes' outputs."""

    function: Compiled
    needs_outputs: bool
    has_own_boxes: bool  # whose calls the density does not make


class Stage(NamedTuple):
    """Boxes that can be called side by side, and the outputs that are known before they are."""

    boxes: list[Box]
    known: list[Any]


class Cut:
    """The compiled parts. `others` holds the values of other steps' variables.

    `free_logp`, `paid_logp` and `box_inputs` are graphs of `x` and of `box_outputs`, which stand in
    for the calls. The first is the part of the log density that depends on no box.
    """

    def __init__(self, block: Block, terms: list[Any], compile_kwargs: dict[str, Any]) -> None:
        self.block, self.compile_kwargs, self.others = block, compile_kwargs, list[np.ndarray]()
        self.x, terms = of_flat_vector(block, terms)
        terms = merged(terms)
        stages, varying = _stages_of(terms, [self.x, *block.others])
        self._agreements: dict[Any, Agreement] = defaultdict(Agreement)  # by the twins' function
        self._longest: dict[tuple[int, int], tuple[int, ...]] = {}  # by box and output
        self._stand_ins: dict[Any, Any] = {}  # a new input for each output of a box
        self._data_graphs: list[dict[int, Any]] = []
        self.boxes: list[Box] = []
        self.box_inputs: list[list[Any]] = []
        self.box_outputs: list[list[Any]] = []
        self.stages = [self._add_stage(nodes, varying) for nodes in stages]
        paid = [term for term in terms if not self._stand_ins.keys().isdisjoint(ancestors([term]))]
        free = [term for term in terms if term not in paid]
        self.free_logp = total_of(free)
        (self.paid_logp,) = substituted([total_of(paid)], self._stand_ins)
        self._conditions = [
            condition
            for condition in conditions_in(block.model, substituted(terms, self._stand_ins))
            if not set(self._stand_ins.values()).isdisjoint(ancestors([condition.holds]))
        ]
        self._is_interpreted = len(self.boxes) > MOST_COMPILED_BOXES
        self._input_functions: dict[Box, Compiled] = {}  # by the first box of their stage

    def interpret(self) -> None:
        """Compile nothing from now on, as there will be few calls."""
        self._is_interpreted = True

    def free_terms(self, x: np.ndarray) -> float:
        """Return the part of the log density that depends on no box."""
        return float(self._run(self._free, x, ())[0])

    def inputs(self, stage: Stage, x: np.ndarray, outputs: Arrays) -> list[Arrays]:
        """Return those of each box of a stage."""
        graphs = [self.box_inputs[box.number] for box in stage.boxes]
        if (first := stage.boxes[0]) not in self._input_functions:
            flat = [graph for own in graphs for graph in own]
            self._input_functions[first] = self._compile(flat, stage.known)
        values = iter(self._run(self._input_functions[first], x, outputs))
        return [[next(values) for _ in own] for own in graphs]

    def outputs(self, x: np.ndarray, call: CallBoxes) -> list[np.ndarray]:
        """Return those of all boxes, with their calls made by `call`."""
        outputs: list[np.ndarray] = []
        for stage in self.stages:
            results = self._call(stage.boxes, self.inputs(stage, x, outputs), call)
            for box, own in zip(stage.boxes, results, strict=True):
                if box.op.declared.is_bare(own):
                    raise NoResult(float(own[0]))
                self._refuse_if_short(box, own)
                outputs += own
        return outputs

    def invalid_parameter(self, x: np.ndarray, outputs: Arrays) -> InvalidParameter | None:
        """Return which variable's distribution cannot take these outputs, if there is one."""
        if not self._conditions:
            return None
        with np.errstate(all="ignore"):
            holds = self._run(self._validity, x, outputs)
        for (variable, words, _), own in zip(self._conditions, holds, strict=True):
            if not np.all(own):
                return InvalidParameter(f"{variable!r} needs {words}")
        return None

    def paid_terms(self, x: np.ndarray, outputs: Arrays) -> float:
        """Return the rest of the log density, given the outputs of all boxes."""
        return float(self._run(self._rest, x, outputs)[0])

    def given_outputs(self, graphs: list[Any]) -> ByProducts:
        """Compile other graphs of the model. A call that the density does not make stays inside."""
        graphs, count = of_flat_vector(self.block, graphs, self.x)[1], len(self._stand_ins)
        together = merged([*self._stand_ins, *graphs])
        stand_ins = dict(zip(together[:count], self._stand_ins.values(), strict=True))
        nodes = dict.fromkeys([*toposort(together[:count]), *toposort(together[count:])])
        twins, ops = first_twins(nodes), dict[Any, Any]()
        for node, first in twins.items():
            if first.outputs[0] in stand_ins:
                known = [stand_ins[output] for output in first.outputs]
                ops[node] = TwinInGraph(node.op, known, self._agreements[node.op.source])
        has_own_boxes = any(
            isinstance(node.op, BoxOp) and node not in ops and node.outputs[0] not in stand_ins
            for node in nodes
        )
        graphs = substituted(together[count:], stand_ins, ops)
        needs_outputs = not set(stand_ins.values()).isdisjoint(ancestors(graphs))
        function = self._compile(graphs, list(self._stand_ins.values()) if needs_outputs else [])
        return ByProducts(function, needs_outputs, has_own_boxes)

    @property
    def has_random_twins(self) -> bool:
        """Whether some twins have disagreed, so that each makes its own call."""
        return any(agreement.is_broken for agreement in self._agreements.values())

    def read_data(self) -> None:
        """Give each box the present values of its inputs that are data."""
        self._longest = {}
        for box, graphs in zip(self.boxes, self._data_graphs, strict=True):
            box.bound.data = {index: _value_of(graph) for index, graph in graphs.items()}

    def _call(self, boxes: list[Box], inputs: list[Arrays], call: CallBoxes) -> list[Arrays]:
        """Make the calls of a stage, but for those of twins that may share one."""
        if not any(box.twin for box in boxes):
            return call(boxes, inputs)
        needed = {
            box: own
            for box, own in zip(boxes, inputs, strict=True)
            if not (box.twin and self._agreements[box.op.source].allows_reuse())
        }
        results = dict(zip(needed, call(list(needed), list(needed.values())), strict=True))
        for box, own in results.items():
            if box.twin:
                self._agreements[box.op.source].compare(results[box.twin], own)
        return [results[box.twin if box.twin and box not in results else box] for box in boxes]

    def _refuse_if_short(self, box: Box, outputs: Arrays) -> None:
        """A length of None follows the data, so it must not change with the point."""
        for index, (output, kind) in enumerate(zip(outputs, box.op.declared.types, strict=True)):
            if None in kind.shape and box.op.application is not None:
                if is_shorter(output.shape, usual := self._longest.get((box.number, index), ())):
                    raise ValueError(
                        f"{box.op} returned an array of shape {output.shape}, and of shape {usual} "
                        f"at other points. {IF_IT_GAVE_UP}"
                    )
                self._longest[box.number, index] = output.shape

    @cached_property
    def _free(self) -> Compiled:
        return self._compile([self.free_logp], [])

    @cached_property
    def _rest(self) -> Compiled:
        return self._compile([self.paid_logp], list(self._stand_ins.values()))

    @cached_property
    def _validity(self) -> Compiled:
        inputs = [self.x, *self.block.others, *self._stand_ins.values()]
        graphs = [condition.holds for condition in self._conditions]
        return compile_for(self.block.model, inputs, graphs, mode="FAST_COMPILE")

    def _run(self, function: Compiled, x: np.ndarray, outputs: Arrays) -> list[np.ndarray]:
        try:
            return function.unshared(x, *self.others, *outputs)
        except np.linalg.LinAlgError as error:
            raise NotANumber from error
        except (ValueError, IndexError, AssertionError) as error:
            pairs = zip(outputs, self._stand_ins, strict=False)
            if shapes := [own.shape for own, output in pairs if None in output.type.shape]:
                raise ValueError(
                    f"The model cannot use the black boxes' results, of shapes {shapes}: "
                    f"{error!s:.200}. {IF_IT_GAVE_UP}"
                ) from error
            raise

    def _add_stage(self, nodes: list[Any], varying: set[Any]) -> Stage:
        boxes, inputs, twins = list[Box](), [], first_twins(nodes)
        for node in nodes:
            # A vectorised function was told which of its inputs come with an axis of points.
            varies = node.op.stacked or [variable in varying for variable in node.inputs]
            inputs.append([v for v, own in zip(node.inputs, varies, strict=True) if own])
            self._data_graphs.append({i: v for i, v in enumerate(node.inputs) if not varies[i]})
            twin = boxes[nodes.index(twins[node])] if node in twins else None
            number, bound = len(self.boxes) + len(boxes), Bound(node.op.function, {})
            boxes.append(Box(number, node.op, bound, twin))
        graphs = substituted([variable for own in inputs for variable in own], self._stand_ins)
        known = list(self._stand_ins.values())
        self._stand_ins |= {output: output.type() for node in nodes for output in node.outputs}
        self.boxes += boxes
        edges = np.cumsum([0, *map(len, inputs)]).tolist()
        parts = list(map(slice, edges[:-1], edges[1:]))
        self.box_inputs += [graphs[own] for own in parts]
        self.box_outputs += [[self._stand_ins[output] for output in node.outputs] for node in nodes]
        return Stage(boxes, known)

    def _compile(self, graphs: list[Any], stand_ins: list[Any]) -> Compiled:
        inputs = [self.x, *self.block.others, *stand_ins]
        options = self.compile_kwargs
        if self._is_interpreted and options.get("mode") is None:
            options = options | {"mode": interpreted()}
        with on_black_box("ignore"):
            return compile_for(self.block.model, inputs, graphs, **options)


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
