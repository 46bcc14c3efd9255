"""The step's control of its black boxes' memories, and its count of the calls really made."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pymc_rb.boxes.black_box import BlackBox
from pymc_rb.boxes.dispatcher import Box


class BoxMemories:
    """Other steps run an Op of the user's own themselves, so its count is not `complete`."""

    def __init__(self, boxes: list[Box]) -> None:
        self._memories = list({id(box.op): box.op.memory for box in boxes}.values())
        self.complete = bool(boxes) and all(isinstance(box.op.source, BlackBox) for box in boxes)
        self._counted = [0] * len(self._memories)

    def begin(self) -> None:
        """Start a chain, from within a step's `step`."""
        # No hook tells a step that its run has ended, but the loop that calls it then returns.
        loop = sys._getframe(1)
        while loop.f_code.co_name == "step" and loop.f_back is not None:
            loop = loop.f_back
        for memory in self._memories:
            memory.begin(loop)
        self.newly_made()

    def newly_made(self) -> int:
        """Return the busiest box's calls, by any step, since this was last asked."""
        before, self._counted = self._counted, [memory.calls for memory in self._memories]
        return max((now - then for now, then in zip(self._counted, before, strict=True)), default=0)

    @contextmanager
    def recalling(self, allowed: bool) -> Iterator[None]:
        """Say whether calls within may be answered from memory."""
        for memory in self._memories:
            memory.recalls = allowed
        try:
            yield
        finally:
            for memory in self._memories:
                memory.recalls = True
