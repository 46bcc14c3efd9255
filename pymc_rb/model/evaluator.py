"""One chain's access to the density: a point now, or many that it will need."""

from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from pymc_rb.boxes.dispatcher import Arrays, Box, Dispatcher
from pymc_rb.boxes.workers.call_queue import Need
from pymc_rb.model.batch_check import BatchCheck
from pymc_rb.model.density import Density, Evaluation, call_here


class Evaluator:
    """Each result is used once, as a noisy density must be drawn anew for a new visit."""

    def __init__(self, density: Density, dispatcher: Dispatcher, check: BatchCheck) -> None:
        """The chains of a run share the arguments."""
        self.density, self.dispatcher, self.batch_check = density, dispatcher, check
        self.is_native = density.compiles  # whether a compiled kernel may call the density itself
        self._expected: dict[bytes, Future] = {}
        self._chain = 0

    @classmethod
    def of(cls, density: Density) -> "Evaluator":
        """Return one that makes its calls in this process."""
        return cls(density, Dispatcher(density.boxes), BatchCheck(density.boxes))

    def __call__(self, x: np.ndarray) -> float:
        """Return the log density at x."""
        return self.evaluate(x).logp

    def evaluate(self, x: np.ndarray) -> Evaluation:
        """Return it with the boxes' outputs."""
        if self._expected and (task := self._expected.pop(x.tobytes(), None)):
            return self.dispatcher.loop.result(task)
        return self.density.evaluate(x, partial(self._call_here, Need(x)))

    def here(self, x: np.ndarray) -> float:
        """Return it from a call that is made now, in this process."""
        return self.density(x)

    def alone(self, x: np.ndarray) -> Evaluation:
        """Evaluate a point now, outside any batch, in a worker if there are any."""
        return self._evaluate(Need(x, alone=True))

    def expect(self, points: np.ndarray) -> None:
        """Hear that these rows will all be asked for, in this order, and begin on them."""
        if not self.dispatcher.horizon:
            return
        loop, begun = self.dispatcher.loop, []
        for moves_ahead, x in enumerate(points):
            if (key := x.tobytes()) not in self._expected:
                need = Need(x.copy(), moves_ahead, chain=self._chain)
                self._expected[key] = loop.start(self._evaluate, need)
                begun.append((need.x, self._expected[key]))
        self.batch_check.see(begun, loop.result, self.alone)

    def forget(self) -> None:
        """Drop what was expected, as the data may have changed."""
        self._expected = {}

    def _evaluate(self, need: Need) -> Evaluation:
        return self.density.evaluate(need.x, partial(self._call_boxes, need))

    def _call_here(self, need: Need, boxes: list[Box], inputs: list[Arrays]) -> list[Arrays]:
        return self._checked(need, boxes, inputs, call_here(boxes, inputs))

    def _call_boxes(self, need: Need, boxes: list[Box], inputs: list[Arrays]) -> list[Arrays]:
        calls, loop = zip(boxes, inputs, strict=True), self.dispatcher.loop
        if len(boxes) == 1 or not self.dispatcher.horizon:
            outputs = [self._call(box, own, need) for box, own in calls]
        else:
            tasks = [loop.start(self._call, box, own, need) for box, own in calls]
            outputs = list(map(loop.result, tasks))
        return outputs if need.alone else self._checked(need, boxes, inputs, outputs)

    def _checked(
        self, need: Need, boxes: list[Box], inputs: list[Arrays], outputs: list[Arrays]
    ) -> list[Arrays]:
        for call in zip(boxes, inputs, outputs, strict=True):
            self.dispatcher.check(*call, need)
        return outputs

    def _call(self, box: Box, inputs: Arrays, need: Need) -> Arrays:
        return self.dispatcher.call(box, inputs, need)

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator.of, (self.density,)
