"""One chain's account of a density that is paid for, so that no call is paid twice."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_rb.driver.failures import OutOfCalls
from pymc_rb.model.density import RAISED

TIMED_OUT = math.nextafter(RAISED, 0)
"""Stands for the log density of a call that was ended, until the chain takes it as RAISED."""

SLOW_SECONDS = 1e-3
"""From this cost of a call on, it is worth a trip to a worker or a line in a checkpoint."""


class Evaluation(NamedTuple):
    """What one call of the density gave, and how long it took."""

    logp: float
    by_products: Sequence[np.ndarray]
    seconds: float


class PaidDensity:
    """Stands in for a `Density`. It keeps by-products, and replays calls made before a restart.

    Each log density is used once, as a noisy one must be drawn anew for a new visit. `journal`
    hears of every slow call and returns a number for it; `spent` collects those that were used.
    """

    compiles = False
    slow = True  # as far as the scheduler knows
    horizon = 0  # how many moves ahead of the chain it would like to hear of
    misplaced = False  # whether the chain would now run faster elsewhere

    def __init__(
        self, job: Any, journal: Callable[[np.ndarray, Evaluation], int | None] | None = None
    ) -> None:
        self._job, self._journal = job, journal
        self._replays: dict[bytes, deque[tuple[int, Evaluation]]] = defaultdict(deque)
        self._by_products: dict[bytes, Sequence[np.ndarray]] = {}
        self.spent: list[int] = []
        self.timed_out: list[str] = []
        self.left = math.inf
        self.slot = np.zeros(job.sampler.block.size + 1)  # see `whereabouts`
        self._calls, self._seconds = 0, 0.0

    def __call__(self, x: np.ndarray) -> float:
        """Return the log density at x."""
        self._charge()
        key = x.tobytes()
        if key in self._replays:
            number: int | None
            number, evaluation = self._replays[key].popleft()
            if not self._replays[key]:
                del self._replays[key]
        else:
            number, evaluation = self._pay(x)
            self._calls, self._seconds = self._calls + 1, self._seconds + evaluation.seconds
        if number is not None:
            self.spent.append(number)
        if evaluation.by_products:
            self._by_products[key] = evaluation.by_products
        if evaluation.logp == TIMED_OUT:
            self.timed_out.append(self._job.sampler.density.describe(x))
            return RAISED
        return evaluation.logp

    def by_products(self, x: np.ndarray) -> Sequence[np.ndarray]:
        """Return the by-products at x, which are nearly always at hand."""
        key = x.tobytes()
        if key not in self._by_products:
            self._charge()
            self._by_products[key] = self._job.sampler.density.by_products(x)
        return self._by_products[key]

    def expect(self, points: np.ndarray) -> None:
        """As for `Density`."""

    def abandon(self) -> None:
        """Withdraw the expected calls that have not begun."""

    def replay(self, number: int, x: np.ndarray, evaluation: Evaluation) -> None:
        """Hold a journal's line ready for when x is asked for."""
        self._replays[x.tobytes()].append((number, evaluation))

    @property
    def in_credit(self) -> bool:
        """Whether it holds calls that were paid for and not yet used."""
        return bool(self._replays)

    @property
    def seconds_per_call(self) -> float | None:
        """The mean cost of the calls since `open`."""
        return self._seconds / self._calls if self._calls else None

    def open(self, by_products: list[tuple[np.ndarray, Sequence[np.ndarray]]], left: float) -> None:
        """Begin a segment, with what `keep_only` returned after the last, and a budget."""
        self.left = left
        self._by_products = {x.tobytes(): values for x, values in by_products}
        self._calls, self._seconds = 0, 0.0

    def keep_only(
        self, x: np.ndarray, latest: int
    ) -> list[tuple[np.ndarray, Sequence[np.ndarray]]]:
        """Forget the by-products but at x and at the latest points, and return those."""
        keys = [x.tobytes(), *list(self._by_products)[-latest:]]
        self._by_products = {
            key: self._by_products[key] for key in keys if key in self._by_products
        }
        return [(np.frombuffer(key), values) for key, values in self._by_products.items()]

    def _charge(self) -> None:
        if self.left < 1:
            raise OutOfCalls()
        self.left -= 1

    def _pay(self, x: np.ndarray) -> tuple[int | None, Evaluation]:
        self.slot[1:], self.slot[0] = x, time.time()
        try:
            evaluation = self._job.evaluate(x)
        finally:
            self.slot[0] = 0.0
        return self._note(x, evaluation), evaluation

    def _note(self, x: np.ndarray, evaluation: Evaluation) -> int | None:
        if self._journal is None or evaluation.seconds < SLOW_SECONDS:
            return None
        return self._journal(x.copy(), evaluation)
