"""A black box's latest calls, so that other steps, traces and forecasts need not repeat them."""

import inspect
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

import numpy as np

from pymc_rb.boxes.agreement import Agreement

KEPT_CALLS = 32
MOST_BYTES = 2**20  # of one call's inputs, or of its outputs
# A chain repeats its draw after each rejection, and these would call the function again for it.
LOOPS_OVER_DRAWS = "sample_posterior_predictive", "apply_function_over_dataset"


class Memory:
    """Works only within the loop over draws that began it, as a function may change between runs.

    `calls` counts those really made.
    """

    def __init__(self) -> None:
        self.calls = 0
        self.recalls = True  # False while a caller needs a new value whatever is known
        self.begin(None)

    def begin(self, loop: FrameType | None) -> None:
        """Forget everything, and remember from now on for as long as `loop` runs."""
        self._loop, self._results = loop, dict[bytes, list[np.ndarray]]()
        self._agreement = Agreement()

    def through(
        self, compute: Callable[[Sequence[Any]], list[np.ndarray]], inputs: Sequence[Any]
    ) -> list[np.ndarray]:
        """Return `compute(inputs)`, calling it only if need be."""
        if self._loop is not None and not _is_running(self._loop):
            self.begin(None)
        if self._loop is None and (loop := _loop_over_draws()) is not None:
            self.begin(loop)
        if self._loop is None or _bytes(inputs) > MOST_BYTES:
            self.calls += 1
            return compute(inputs)
        key = b"".join(repr(a.shape).encode() + a.tobytes() for a in map(np.asarray, inputs))
        known = self._results.pop(key, None)
        if known is None or not (self._agreement.allows_reuse() and self.recalls):
            self.calls += 1
            results = compute(inputs)
            if known is not None:
                self._agreement.compare(known, results)
            known = results
        if _bytes(known) <= MOST_BYTES:
            self._results[key] = known
            if len(self._results) > KEPT_CALLS:
                self._results.pop(next(iter(self._results)), None)
        return [result.copy() for result in known]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()


def _loop_over_draws() -> FrameType | None:
    """Return the frame of a PyMC function that is going through a result's draws, if one is."""
    caller = inspect.currentframe()
    while caller is not None and caller.f_code.co_name not in LOOPS_OVER_DRAWS:
        caller = caller.f_back
    return caller


def _is_running(frame: FrameType) -> bool:
    caller = inspect.currentframe()
    while caller is not None and caller is not frame:
        caller = caller.f_back
    return caller is frame


def _bytes(arrays: Sequence[Any]) -> int:
    return sum(np.asarray(array).nbytes for array in arrays)
