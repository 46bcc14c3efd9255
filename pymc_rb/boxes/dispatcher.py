"""The one way from a box's inputs to its outputs: here or in a worker, alone or in a batch."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_rb.boxes.function import Bound
from pymc_rb.boxes.loop import Loop
from pymc_rb.boxes.op import BoxOp
from pymc_rb.boxes.stale_check import StaleCheck
from pymc_rb.boxes.workers.call_queue import CallQueue, Need

Arrays = Sequence[np.ndarray]

BATCHED_AHEAD = 4096  # moves of a chain whose proposals go to a vectorised function together


@dataclass(frozen=True, eq=False)
class Box:
    """One application of the user's code in a model. It takes only the inputs that vary."""

    number: int
    op: BoxOp
    bound: Bound
    twin: "Box | None" = None  # an earlier application of the same function to the same inputs

    @property
    def is_vectorised(self) -> bool:
        """Whether it takes many points at once."""
        return bool(self.op.stacked)


class Dispatcher:
    """Serves all chains of a run. A call blocks only the task of the `loop` that makes it."""

    def __init__(self, boxes: Sequence[Box]) -> None:
        self.loop, self._boxes = Loop(), boxes
        self.queue: CallQueue | None = None
        self._stale_checks = [StaleCheck(str(box.op)) for box in boxes]
        self._held: dict[Any, list[tuple[Arrays, Need, Future]]] = defaultdict(list)
        self.loop.when_idle += [self._start_batches, self._check_workers]

    @property
    def horizon(self) -> int:
        """How many moves ahead of a chain it pays to hear of; 0 if calls are made one by one."""
        if any(map(self._is_batched, self._boxes)):
            return BATCHED_AHEAD
        if self.queue is None or not any(map(self._is_sent, self._boxes)):
            return 0
        # Enough for the workers to go on while the chain waits for a step of its walk.
        return max(int(8 * self.queue.window), 32)

    def call(self, box: Box, inputs: Arrays, need: Need) -> Arrays:
        """Return the outputs at one point."""
        outputs = self._outputs(box, inputs, need)
        if box.op.kept is not None and not need.alone:  # which is a check, or a repeat
            box.op.kept.add(box.bound.all_inputs(inputs), outputs)
        return outputs

    def doubt_solves(self) -> None:
        """Begin a run, before which a function may have been edited."""
        for box in self._boxes:
            if box.op.kept is not None:
                box.op.kept.doubt()

    def verify_solves(self, need: Need) -> None:
        """Raise `Untrustworthy` if a function has changed since its file of solves was written."""
        for box in self._boxes:
            if box.op.kept is not None:
                box.op.kept.verify(partial(self._again, box, need), box.bound.data)

    def _again(self, box: Box, need: Need, all_inputs: Arrays) -> Arrays:
        return self._alone(box, need, box.bound.varying(all_inputs))

    def _alone(self, box: Box, need: Need, inputs: Arrays) -> Arrays:
        if self.queue is not None and self.queue.only_there:
            return self._make(box, [inputs], Need(need.x))[0]
        return box.op.compute(box.bound.all_inputs(inputs))

    def _outputs(self, box: Box, inputs: Arrays, need: Need) -> Arrays:
        if self.queue is None and not box.op.stacked:
            return box.op.declared.read(box.bound(inputs))
        if self._is_batched(box) and not need.alone:
            joined: Future = Future()
            self._held[box, *(value.shape for value in inputs)].append((inputs, need, joined))
            if (outputs := self.loop.result(joined)) is not None:
                return outputs
        return self._make(box, [inputs], need)[0]

    def check(self, box: Box, inputs: Arrays, outputs: Arrays, need: Need) -> None:
        """Raise `Untrustworthy` if a call shows that the function returns earlier results."""
        self._stale_checks[box.number].see(inputs, outputs, partial(self._alone, box, need))

    def _is_batched(self, box: Box) -> bool:
        # A batch that timed out or crashed would not show which point was to blame.
        return box.is_vectorised and not (self.queue and self.queue.isolates)

    def _is_sent(self, box: Box) -> bool:
        return self.queue is not None and self.queue.takes(box.number)

    def _make(self, box: Box, points: Sequence[Arrays], need: Need) -> Sequence[Arrays]:
        """Make one call, which has one point unless the function is vectorised."""
        inputs = list(map(np.stack, zip(*points, strict=True))) if box.is_vectorised else points[0]
        if self.queue is not None and self._is_sent(box):
            result = self.loop.result(self.queue.submit(box.number, inputs, need))
        else:
            result = box.bound(inputs)
        declared = box.op.declared
        if box.is_vectorised:
            return declared.read_many(result, len(points))
        return [declared.read(result)]

    def _start_batches(self) -> None:
        """No chain can go on without a call, so the batches are as large as they can be."""
        held, self._held = self._held, defaultdict(list)
        for (box, *_), members in held.items():
            self.loop.start(self._make_batch, box, *zip(*members, strict=True))

    def _make_batch(
        self, box: Box, points: Sequence[Arrays], needs: Sequence[Need], waiting: Sequence[Future]
    ) -> None:
        """A lone point, and each point of a batch that raises, is left to make its own call."""
        outputs: Sequence[Arrays | None] = [None] * len(points)
        if len(points) > 1:
            with suppress(Exception, SystemExit):
                outputs = self._make(box, points, Need(needs[0].x))
        for future, own in zip(waiting, outputs, strict=True):
            future.set_result(own)

    def _check_workers(self) -> None:
        if self.queue is not None:
            self.queue.workers.check_alive()
