"""All of a model that PyTensor computes, with its gradient, for an emulator to fill the gaps in.

Its functions take rows z, each of which holds a point x and then all the boxes' outputs, flattened.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MethodNotDefined

from pymc_rb.model.batched import Batched, simplified
from pymc_rb.model.block import Kind
from pymc_rb.model.cut import Cut
from pymc_rb.model.graphs import has_black_box, substituted
from pymc_rb.stored.report import Emulation

Shapes = tuple[tuple[int, ...], ...]

_NO_DERIVATIVE = NotImplementedError, MethodNotDefined, TypeError


class Slot(NamedTuple):
    """Where one box's inputs are among all inputs, and where its outputs are in z."""

    inputs: slice
    outputs: slice


def obstacle(cut: Cut) -> Emulation | None:
    """Return what in a model's structure stands in the way of emulating its boxes, if anything."""
    outputs = [output for own in cut.box_outputs for output in own]
    inputs = [value for own in cut.box_inputs for value in own]
    logp = cut.free_logp + cut.paid_logp
    if has_black_box(logp, *inputs) or not all(v.dtype.startswith("float") for v in outputs):
        return Emulation.NO_GRADIENT
    try:
        slopes = pytensor.grad(logp, [cut.x, *outputs], disconnected_inputs="ignore")[1:]
        pytensor.grad(_flat(inputs).sum(), [cut.x, *outputs], disconnected_inputs="ignore")
    except _NO_DERIVATIVE:
        slopes = None
    if slopes and _are_added_as_they_are(cut, dict(zip(outputs, slopes, strict=True))):
        return Emulation.LIKELIHOOD
    if (cut.block.kinds != Kind.REAL).any() or len(cut.block.limits().coordinate):
        return Emulation.NOT_CONTINUOUS
    return None if slopes else Emulation.NO_GRADIENT


def _are_added_as_they_are(cut: Cut, slopes: dict[Any, Any]) -> bool:
    """Return whether some box is a log likelihood: the density is then linear in its outputs."""
    fed_on = set(ancestors([value for own in cut.box_inputs for value in own]))
    options = {"disconnected_inputs": "ignore", "return_disconnected": "none"}
    try:
        total = pt.add(*(slope.sum() for slope in slopes.values()))
        bends = dict(zip(slopes, pytensor.grad(total, list(slopes), **options), strict=True))
    except _NO_DERIVATIVE:  # which only a function that bends can raise
        return False
    return any(
        fed_on.isdisjoint(outputs) and all(bends[output] is None for output in outputs)
        for outputs in cut.box_outputs
    )


class Remainder:
    """The functions for outputs of certain `shapes`. The boxes were called at the `example`."""

    def __init__(self, cut: Cut, shapes: Shapes, example: np.ndarray) -> None:
        self.size = cut.block.size
        self._shapes = [(cut.block.size,), *shapes]
        model = cut.block.model
        self._edges = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self.length: int = self._edges[-1]
        originals = [cut.x, *(output for own in cut.box_outputs for output in own)]
        parts = [pt.tensor(dtype="float64", shape=shape) for shape in self._shapes]
        in_place = {
            original: original.type.filter_variable(part.astype(original.dtype))
            for original, part in zip(originals, parts, strict=True)
        }
        graphs = [cut.free_logp, cut.paid_logp, *(v for own in cut.box_inputs for v in own)]
        free, paid, *inputs = simplified(model, substituted(graphs, in_place))
        self._inputs = Batched(model, parts, inputs)
        self._input_shapes = [
            own.shape[1:] for own in self._inputs.apart(*self._split(example[None]))
        ]
        self._input_edges = np.cumsum([0, *map(math.prod, self._input_shapes)]).tolist()
        self.slots = [
            Slot(*own)
            for own in zip(
                _slices(self._input_edges, cut.box_inputs),
                _slices(self._edges[1:], cut.box_outputs),
                strict=True,
            )
        ]
        self.stages = [{box.number for box in stage.boxes} for stage in cut.stages]

        power = pt.dscalar("power")
        self._terms = Batched(
            model, [*parts, power], [free, paid, *_slopes(free + power * paid, parts)]
        )
        slopes = [pt.tensor(dtype="float64", shape=shape) for shape in self._input_shapes]
        total = pt.add(*((own * slope).sum() for own, slope in zip(inputs, slopes, strict=True)))
        self._fed = parts if len(self.stages) > 1 else parts[:1]
        self._pulled_back = Batched(model, [*parts, *slopes], _slopes(total, self._fed))

    def inputs(self, z: np.ndarray) -> np.ndarray:
        """Return the inputs of all boxes. An infinite one, which stands for no limit, is 0."""
        inputs = np.broadcast_to(self._inputs(*self._split(z)), (len(z), self._input_edges[-1]))
        return np.where(np.isinf(inputs), 0.0, inputs)

    def terms(self, z: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the free and the paid part of the log density, and a gradient in z.

        That is of their sum, with the paid part multiplied by `power`.
        """
        found = self._terms(*self._split(z), np.full(len(z), power))
        found = np.broadcast_to(found, (len(z), 2 + self.length))
        return found[:, 0], found[:, 1], found[:, 2:].copy()

    def add_pulled_back(self, z: np.ndarray, slopes: np.ndarray, gradient: np.ndarray) -> None:
        """Add to a gradient in z that of anything which has these `slopes` in the boxes' inputs."""
        pulled = self._pulled_back(
            *self._split(z), *_parts(slopes, self._input_edges, self._input_shapes)
        )
        gradient[:, : self._edges[len(self._fed)]] += pulled

    def outputs_in(self, z: np.ndarray) -> list[np.ndarray]:
        """Return each output in its own shape, after a first axis of points."""
        return self._split(z)[1:]

    def _split(self, z: np.ndarray) -> list[np.ndarray]:
        return _parts(z, self._edges, self._shapes)


class Remainders:
    """Builds a `Remainder` once the shapes of the outputs are known, and keeps it."""

    def __init__(self, cut: Cut) -> None:
        self.cut, self._known = cut, dict[Shapes, Remainder]()

    def for_outputs(self, shapes: Sequence[np.ndarray], z: np.ndarray) -> Remainder:
        """Return the one for outputs of these shapes, of which z is an example."""
        key = tuple(tuple(map(int, shape)) for shape in shapes)
        if key not in self._known:
            self._known[key] = Remainder(self.cut, key, z)
        return self._known[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Remainders, (self.cut,)


def _flat(values: Sequence[Any]) -> Any:
    return pt.concatenate([value.ravel().astype("float64") for value in values])


def _slopes(total: Any, parts: list[Any]) -> list[Any]:
    return pytensor.grad(total, parts, disconnected_inputs="ignore")


def _slices(edges: list[int], groups: list[list[Any]]) -> list[slice]:
    """Return where each group's members lie, given the edges between all members."""
    firsts = [edges[first] for first in np.cumsum([0, *map(len, groups)])]
    return list(map(slice, firsts[:-1], firsts[1:]))


def _parts(
    rows: np.ndarray, edges: list[int], shapes: Sequence[tuple[int, ...]]
) -> list[np.ndarray]:
    return [
        rows[:, start:stop].reshape(len(rows), *shape)
        for start, stop, shape in zip(edges[:-1], edges[1:], shapes, strict=True)
    ]
