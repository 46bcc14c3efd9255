"""Evaluating a graph at many points, with one call of each vectorised black box in it.

The graph is run for each point as far as the first such box whose outputs are not yet known. The
inputs that it met there are stacked for one call, and the graph is run again. So any model will do.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_rb.boxes.python_op import PythonOp, answered_by, ones


class _Point:
    """The outputs of one point's black boxes, in the order in which the graph calls them."""

    def __init__(self, x: np.ndarray) -> None:
        self.x, self.known, self._next = x, list[list[np.ndarray]](), 0
        self.wanted: tuple[Any, list[np.ndarray]] | None = None

    def run(self, evaluate: Callable[[np.ndarray], Any]) -> Any:
        """Return the graph's result, or None if it raised or `wanted` must be called first."""
        self._next, self.wanted = 0, None
        try:
            with answered_by(self._answer):
                result = evaluate(self.x)
        except Exception:
            return None
        return None if self.wanted else result

    def _answer(self, op: PythonOp, inputs: Sequence[Any]) -> list[np.ndarray]:
        if not self.wanted and self._next == len(self.known):
            if op.vectorised:
                self.wanted = op, [np.array(value) for value in inputs]
            else:
                with answered_by(None):
                    self.known.append(op.call(inputs))
        if self.wanted:
            return ones(op, inputs)
        self._next += 1
        return [np.array(output) for output in self.known[self._next - 1]]


def evaluate_together(evaluate: Callable[[np.ndarray], Any], rows: list[np.ndarray]) -> dict:
    """Return results by their point's bytes. Those that raised are left out, to be tried singly."""
    results, points = {}, list(map(_Point, rows))
    while points:
        groups = defaultdict(list)
        for point in points:
            if (result := point.run(evaluate)) is not None:
                results[point.x.tobytes()] = result
            elif point.wanted:
                op, inputs = point.wanted
                groups[id(op), op.common_part(inputs)].append((point, op, inputs))
        points = []
        for group in groups.values():
            members, (op, *_), inputs = zip(*group, strict=True)
            for point, outputs in zip(members, op.call_many(inputs), strict=True):
                if outputs is not None:
                    point.known.append(outputs)
                    points.append(point)
    return results
