"""Deciding whether a function's earlier result may stand in for a call with the same inputs.

That is exact only if the function gives the same result each time. So the first repeats are still
made, and ever fewer later ones, and a single disagreement ends all reuse. A box's memory, its
twins and its file of solves all decide in this way.
"""

from collections.abc import Sequence

import numpy as np

Arrays = Sequence[np.ndarray]

FIRST_CHECKS = 8  # repeated calls that must agree before any is reused
CHECK_GROWTH = 1.5  # later repeats are checked ever more rarely, by this factor
ROUNDING = 1e-12  # sums made by several threads differ in their last bits


class Agreement:
    """What the repeats of one function have shown."""

    def __init__(self) -> None:
        self.is_broken = False
        self.repeated: set[int] = set()  # the digests of the results that have agreed
        self._repeats = self._checks = self._next_check = 0

    def allows_reuse(self) -> bool:
        """Count a repeat. If this returns False, make the call and `compare` its result."""
        self._repeats += 1
        is_trusted = self._checks >= FIRST_CHECKS and not self.is_broken
        return is_trusted and self._repeats < self._next_check

    def compare(self, known: Arrays, results: Arrays, tolerance: float = 0.0) -> None:
        """Take the results of two calls with the same inputs."""
        if not are_same(known, results, tolerance):
            self.is_broken = True
        elif has_succeeded(results):  # -inf agrees despite noise
            self.repeated.add(digest(known))
            self._checks, self._next_check = self._checks + 1, int(CHECK_GROWTH * self._repeats)


def are_same(first: Arrays, second: Arrays, tolerance: float) -> bool:
    """Return whether two calls gave the same results, but for each element's own rounding.

    An element may also be off by the share `tolerance` of the largest in its array.
    """
    return [a.shape for a in first] == [a.shape for a in second] and all(
        np.allclose(a, b, ROUNDING, tolerance * _largest(a), equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )


def _largest(values: np.ndarray) -> float:
    return np.abs(values[np.isfinite(values)]).max(initial=0)


def has_succeeded(outputs: Arrays) -> bool:
    """Return whether a call gave some numbers."""
    return all(np.isfinite(output).any() for output in outputs)


def digest(arrays: Arrays) -> int:
    """Return a number that is the same for equal values."""
    return hash(tuple(array.tobytes() for array in arrays))
