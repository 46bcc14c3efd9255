"""Deciding whether a function's earlier result may stand in for a call with the same inputs.

That is exact only if the function gives the same result each time. So the first repeats are still
made, and ever fewer later ones, and a single disagreement ends all reuse.
"""

from collections.abc import Sequence

import numpy as np

FIRST_CHECKS = 8  # repeated calls that must agree before any is reused
CHECK_GROWTH = 1.3  # later ones are checked ever more rarely, by this factor
ROUNDING = 1e-12  # sums made by several threads differ in their last bits


class Agreement:
    """What the repeats of one function have shown."""

    def __init__(self, growth: float = CHECK_GROWTH) -> None:
        self.is_broken, self._growth = False, growth
        self._repeats = self._checks = self._next_check = 0

    def allows_reuse(self) -> bool:
        """Count a repeat. If this returns False, make the call and `compare` its result."""
        self._repeats += 1
        is_trusted = self._checks >= FIRST_CHECKS and not self.is_broken
        return is_trusted and self._repeats < self._next_check

    def compare(self, known: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
        """Take the results of two calls with the same inputs."""
        if not are_same(known, results):
            self.is_broken = True
        elif all(np.isfinite(result).any() for result in results):  # -inf agrees despite noise
            self._checks += 1
            self._next_check = int(self._growth * self._repeats)


def are_same(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    """Return whether two calls gave the same results, but for rounding."""
    return [a.shape for a in first] == [a.shape for a in second] and all(
        np.allclose(*pair, rtol=ROUNDING, atol=0, equal_nan=True)
        for pair in zip(first, second, strict=True)
    )
