"""*Twins* are applications of one black box to the same inputs.

They share a call once they have been seen to agree. The twins of a random function never do, so
each stays a simulation of its own.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_rb.boxes.agreement import Agreement
from pymc_rb.boxes.function import Function, Input
from pymc_rb.boxes.op import BoxOp
from pymc_rb.boxes.results import Declared


def first_twins(nodes: Iterable[Any]) -> dict[Any, Any]:
    """Return the first of its twins, for each box's node that has an earlier one."""
    firsts: dict[tuple[Any, ...], list[Any]] = {}
    found = {}
    for node in nodes:
        if isinstance(node.op, BoxOp):
            earlier = firsts.setdefault(tuple(node.inputs), [])
            if same := [other for other in earlier if other.op.identity == node.op.identity]:
                found[node] = same[0]
            else:
                earlier.append(node)
    return found


class TwinInGraph:
    """Takes the place of a twin's Op within a compiled graph, where `known` are the other's."""

    def __init__(self, op: BoxOp, known: Sequence[Any], agreement: Agreement) -> None:
        self._op, self._known, self._agreement = op, known, agreement

    def __call__(self, *inputs: Any, return_list: bool) -> list[Any]:
        """Return the graphs of its outputs."""
        inputs, own = (*self._known, *inputs), self._op.declared
        function = Function(self._outputs, list(map(Input, range(len(inputs)))), {})
        declared = Declared(own.name, own.types, True, own.remedy)
        return BoxOp(function, declared, self)(*inputs, return_list=return_list)

    def _outputs(self, *values: np.ndarray) -> Sequence[np.ndarray]:
        known, inputs = values[: len(self._known)], values[len(self._known) :]
        if self._agreement.allows_reuse():
            return known
        self._agreement.compare(known, outputs := self._op.call_in_graph(inputs))
        return outputs
