"""Keeping workers busy, with the calls that chains wait for going first.

A call that a chain waits for is sent at once. Calls that it will need are sent as workers fall
free. An executor does not say how many workers it has, so the number in flight grows until tasks
begin to queue, as a TCP window does. While many short calls are waiting, a few share each trip.
"""

import heapq
import itertools
import pickle
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from pymc_rb.boxes.errors import Halted, WorkerDied
from pymc_rb.boxes.workers.remote import Outcome

QUEUED = 0.3  # a wait of this share of a call shows that no worker was free
TRIP_SECONDS, MOST_PER_TRIP = 0.1, 4  # of work; a chain that is waiting may have to wait so long
QUICK_SECONDS = 1e-3  # about what it costs this process to send a call and read its result
# Even a quick function stays in the workers for so many calls, which take in the search's corners
# of the prior. So a crash there is reported, and does not end the user's process.
LEAST_SENT = 1200


class Need(NamedTuple):
    """The point that a call is for, and how soon a chain needs it."""

    x: np.ndarray
    moves_ahead: int | None = None  # None if the chain is waiting
    alone: bool = False  # whether it must stay out of any batch
    chain: int = 0


class Workers(Protocol):
    """Our own processes, or a user's executor."""

    count: int | None  # if it is known
    isolates: bool  # whether every call must be made there, to be timed out or survived

    def submit(self, calls: bytes) -> Future:
        """Start a trip with a pickled list of boxes and inputs. It gives an `Outcome` for each."""

    def check_alive(self) -> None:
        """Raise `Halted` if calls can no longer end."""


@dataclass(eq=False)
class _Call:
    box: int
    inputs: Sequence[np.ndarray]
    need: Need
    result: Future = field(default_factory=Future)


class CallQueue:
    """The queue of all chains' calls. The workers' own threads refill it."""

    def __init__(self, workers: Workers, kept_here: Collection[int] = ()) -> None:
        """`kept_here` holds the numbers of boxes that are never to be sent."""
        self.workers, self._kept_here = workers, set(kept_here)
        self.isolates = workers.isolates
        self.only_there = False  # whether the function must never be called in this process
        self.window = float(workers.count or 2)
        self._lock, self._order = threading.Lock(), itertools.count()
        self._waiting: list[tuple[int, int, _Call]] = []
        self._sent_at: dict[tuple[_Call, ...], float] = {}
        self._calls, self._seconds = Counter[int](), defaultdict[int, float](float)  # of each box
        self._latency = np.inf  # the least time that a trip has added to a call

    def takes(self, box: int) -> bool:
        """Return whether a box's calls are sent: not if they are quicker than their trip."""
        is_quick = self._calls[box] >= LEAST_SENT and self._mean_seconds(box) < QUICK_SECONDS
        return self.isolates or self.only_there or not (box in self._kept_here or is_quick)

    def submit(self, box: int, inputs: Sequence[np.ndarray], need: Need) -> Future:
        """Add a call. The future gives what the function returned, or raised."""
        call = _Call(box, inputs, need)
        with self._lock:
            if need.moves_ahead is None:
                self._sent_at[call,] = time.perf_counter()
            else:  # so that the calls of different chains take turns
                rank = self._calls.total() + need.moves_ahead
                heapq.heappush(self._waiting, (rank, next(self._order), call))
        if need.moves_ahead is None:
            self._send((call,))
        self._fill()
        return call.result

    def withdraw(self, chain: int | None = None) -> None:
        """Drop the calls that have not been sent, of one chain or of all."""
        with self._lock:
            kept = [entry for entry in self._waiting if chain not in (None, entry[-1].need.chain)]
            self._waiting = sorted(kept)

    def under_way(self) -> list[tuple[float, list[np.ndarray]]]:
        """Return the seconds so far, and the points, of each trip that has not come back."""
        with self._lock:
            trips, now = self._sent_at.items(), time.perf_counter()
            return [(now - at, [call.need.x for call in trip]) for trip, at in trips]

    def _fill(self) -> None:
        while True:
            with self._lock:
                if not self._waiting or len(self._sent_at) >= self.window:
                    return
                trip = self._next_trip()
                self._sent_at[trip] = time.perf_counter()
            self._send(trip)

    def _next_trip(self) -> tuple[_Call, ...]:
        most = 1 if self.isolates else min(len(self._waiting) // self.window, MOST_PER_TRIP)
        trip = [heapq.heappop(self._waiting)[-1]]
        while len(trip) < most:
            boxes = [call.box for call in (*trip, self._waiting[0][-1])]
            if sum(map(self._mean_seconds, boxes)) > TRIP_SECONDS:
                break
            trip.append(heapq.heappop(self._waiting)[-1])
        return tuple(trip)

    def _send(self, trip: tuple[_Call, ...]) -> None:
        future = self.workers.submit(pickle.dumps([(call.box, call.inputs) for call in trip]))
        future.add_done_callback(partial(self._arrived, trip))

    def _arrived(self, trip: tuple[_Call, ...], future: Future) -> None:
        error = future.exception()
        with self._lock:
            round_trip = time.perf_counter() - self._sent_at.pop(trip)
            if error is None:
                self._steer(trip, future.result(), round_trip)
            elif isinstance(error, Halted):
                self._waiting = []
            elif isinstance(error, WorkerDied):
                self.isolates = True  # no call is safe in the user's process any more
                if len(trip) > 1:  # singly, they will show which is to blame
                    for call in trip:
                        heapq.heappush(self._waiting, (0, next(self._order), call))
                    trip = ()
        self._fill()
        outcomes = [Outcome(None, error, 0.0)] * len(trip) if error else future.result()
        for call, outcome in zip(trip, outcomes, strict=True):
            if outcome.error is None:
                call.result.set_result(outcome.result)
            else:
                call.result.set_exception(outcome.error)

    def _steer(self, trip: tuple[_Call, ...], outcomes: list[Outcome], round_trip: float) -> None:
        for call, outcome in zip(trip, outcomes, strict=True):
            self._calls[call.box] += 1
            self._seconds[call.box] += outcome.seconds
        work = sum(outcome.seconds for outcome in outcomes)
        self._latency = min(self._latency, round_trip - work)
        if self.workers.count is None:
            if round_trip - work > 3 * self._latency + QUEUED * self._mean_seconds(trip[0].box):
                self.window = max(self.window - 0.5, 2.0)
            elif len(self._sent_at) >= self.window - 2:
                self.window += 1

    def _mean_seconds(self, box: int) -> float:
        return self._seconds[box] / self._calls[box] if self._calls[box] else np.inf
