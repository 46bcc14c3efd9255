"""A black box's latest calls, so that other steps, traces and forecasts need not repeat them.

Reuse is exact only if the function gives the same result each time. So the first repeats are
still made, and ever fewer later ones, and a single disagreement ends all reuse.
"""

import inspect
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

import numpy as np

KEPT_CALLS = 32
MOST_BYTES = 2**20  # of one call's inputs, or of its outputs
FIRST_CHECKS = 8  # repeated calls that must agree before any is reused
CHECK_GROWTH = 1.3  # later ones are checked ever more rarely, by this factor
ROUNDING = 1e-12  # sums made by several threads differ in their last bits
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
        self._repeats = self._checks = self._next_check = 0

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
        self._repeats += known is not None
        trusted = self._checks >= FIRST_CHECKS and self._repeats < self._next_check
        if known is None or not (trusted and self.recalls):
            self.calls += 1
            results = compute(inputs)
            if known is not None:
                self._compare(known, results)
            known = results
        if self._loop is not None and _bytes(known) <= MOST_BYTES:
            self._results[key] = known
            if len(self._results) > KEPT_CALLS:
                self._results.pop(next(iter(self._results)), None)
        return [result.copy() for result in known]

    def _compare(self, known: list[np.ndarray], results: list[np.ndarray]) -> None:
        pairs = zip(known, results, strict=True)
        if not all(np.allclose(*pair, rtol=ROUNDING, atol=0, equal_nan=True) for pair in pairs):
            self.begin(None)
        elif all(np.isfinite(result).any() for result in results):  # -inf agrees despite noise
            self._checks += 1
            self._next_check = int(CHECK_GROWTH * self._repeats)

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
