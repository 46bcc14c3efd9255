"""All of a model that PyTensor computes, with its gradient, for an emulator to fill the gaps in.

Its functions take rows z, each of which holds a point x and then all the boxes' outputs, flattened.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MethodNotDefined

from pymc_rb.model.block import Kind
from pymc_rb.model.cut import Cut
from pymc_rb.model.graphs import compile_for, has_black_box, substituted
from pymc_rb.numerics.pytensor_function import Compiled, on_black_box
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
    if has_black_box(cut.logp, *inputs) or not all(v.dtype.startswith("float") for v in outputs):
        return Emulation.NO_GRADIENT
    try:
        slopes = pytensor.grad(cut.logp, [cut.x, *outputs], disconnected_inputs="ignore")[1:]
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
    for outputs in cut.box_outputs:
        if not fed_on.isdisjoint(outputs):
            continue
        total = _flat([slopes[output] for output in outputs]).sum()
        options = {"disconnected_inputs": "ignore", "return_disconnected": "none"}
        with suppress(*_NO_DERIVATIVE):  # as only a function that bends can raise
            if all(bend is None for bend in pytensor.grad(total, outputs, **options)):
                return True
    return False


class Remainder:
    """The functions for outputs of certain `shapes`. A row that raises gives NaN."""

    def __init__(self, cut: Cut, shapes: Shapes) -> None:
        self._cut, self.size = cut, cut.block.size
        self._edges = np.cumsum([self.size, *map(math.prod, shapes)]).tolist()
        self.length: int = self._edges[-1]
        self._z = pt.tensor("z", dtype="float64", shape=(self.length,))
        parts = {cut.x: self._z[: self.size]}
        outputs = [output for own in cut.box_outputs for output in own]
        for index, (output, shape) in enumerate(zip(outputs, shapes, strict=True)):
            part = self._z[self._edges[index] : self._edges[index + 1]].reshape(shape)
            parts[output] = output.type.filter_variable(part.astype(output.dtype))
        self._logp, *inputs = substituted([cut.logp, *map(_flat, cut.box_inputs)], parts)
        self._input_graph = pt.concatenate(inputs)
        lengths = pt.stack([own.shape[0] for own in inputs])
        self._inputs = self._compile([self._z], [self._input_graph, lengths])
        self.stages: list[list[Slot]] = []

    def measure_inputs(self, z: np.ndarray) -> None:
        """Find the `stages` of slots, from a row at which the boxes were called."""
        input_edges = np.cumsum([0, *self._inputs(z)[1]]).tolist()
        firsts = np.cumsum([0, *map(len, self._cut.box_outputs)])
        output_edges = [self._edges[first] for first in firsts]
        slots = [
            Slot(slice(*input_edges[box : box + 2]), slice(*output_edges[box : box + 2]))
            for box in range(len(self._cut.boxes))
        ]
        self.stages = [[slots[box.number] for box in stage.boxes] for stage in self._cut.stages]

    @property
    def slots(self) -> list[Slot]:
        """Those of all boxes, in order."""
        return [slot for stage in self.stages for slot in stage]

    def inputs(self, z: np.ndarray) -> np.ndarray:
        """Return the inputs of all boxes. An infinite one, which stands for no limit, is 0."""
        inputs = _by_row(self._inputs, self.slots[-1].inputs.stop, z)
        return np.where(np.isinf(inputs), 0.0, inputs)

    def logp_and_gradient(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density, and its gradient in z."""
        both = _by_row(self._logp_and_gradient, 1 + self.length, z)
        return both[:, 0], both[:, 1:]

    def pulled_back(self, z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the gradient in z of anything that has these `slopes` in the boxes' inputs."""
        return _by_row(self._pulled_back, self.length, z, slopes)

    @cached_property
    def _logp_and_gradient(self) -> Compiled:
        gradient = pytensor.grad(self._logp, self._z, disconnected_inputs="ignore")
        return self._compile([self._z], [pt.concatenate([self._logp[None], gradient])])

    @cached_property
    def _pulled_back(self) -> Compiled:
        slopes = pt.dvector("slopes")
        total = (self._input_graph * slopes).sum()
        gradient = pytensor.grad(total, self._z, disconnected_inputs="ignore")
        return self._compile([self._z, slopes], [gradient])

    def _compile(self, inputs: list[Any], outputs: list[Any]) -> Compiled:
        with on_black_box("ignore"):
            return compile_for(self._cut.block.model, inputs, outputs, **self._cut.compile_kwargs)


class Remainders:
    """Compiles a `Remainder` once the shapes of the outputs are known, and keeps it."""

    def __init__(self, cut: Cut) -> None:
        self._cut, self._known = cut, dict[Shapes, Remainder]()

    def for_outputs(self, shapes: Sequence[np.ndarray], z: np.ndarray) -> Remainder:
        """Return the one for outputs of these shapes, of which z is an example."""
        key = tuple(tuple(map(int, shape)) for shape in shapes)
        if key not in self._known:
            self._known[key] = Remainder(self._cut, key)
        self._known[key].measure_inputs(z)
        return self._known[key]


def _flat(values: Sequence[Any]) -> Any:
    return pt.concatenate([value.ravel().astype("float64") for value in values])


def _by_row(function: Compiled, width: int, *arrays: np.ndarray) -> np.ndarray:
    results = np.full((len(arrays[0]), width), np.nan)
    for row, arguments in enumerate(zip(*arrays, strict=True)):
        try:
            results[row] = function.unshared(*arguments)[0]
        except (ArithmeticError, ValueError, IndexError, AssertionError):
            continue  # an emulator's outputs may be ones that the model cannot take
    return results
