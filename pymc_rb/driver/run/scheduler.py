"""Sharing chains among workers.

Chains advance in short segments, in turn, so an interrupted run has draws from every chain. If
the density is cheap, a whole segment goes to a worker. If it is slow, the segment runs here and
its calls are handed out singly. The draws are the same either way.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_rb.driver.checkpoint.store import Checkpoint
from pymc_rb.driver.failures import Failure, Halted, OutOfCalls, WorkerDied
from pymc_rb.driver.tasks.job import Job, Segment
from pymc_rb.driver.tasks.paid_density import SLOW_SECONDS, Evaluation, PaidDensity
from pymc_rb.driver.tasks.storage import Storage
from pymc_rb.driver.tasks.whereabouts import running_calls
from pymc_rb.driver.workers.call_queue import CallQueue, QueuedDensity
from pymc_rb.driver.workers.gathering import Gathering
from pymc_rb.driver.workers.pool import POLL_SECONDS, Workers

LOCAL_SECONDS = 0.1
REMOTE_SECONDS = 1.0  # long enough to repay sending a chain's state
MOST_THREADS = 256

_log = logging.getLogger("pymc")


@dataclass
class _Lane:
    """One chain's place in the schedule."""

    index: int
    paid: PaidDensity
    slow: bool
    deaths: int = 0
    on_probation: int = 0  # segments whose calls go singly, to find the one that kills workers


class Scheduler:
    """Fills a storage. If a chain fails, the rest go on."""

    def __init__(
        self,
        storage: Storage,
        workers: Workers | None,
        checkpoint: Checkpoint | None,
        show: Callable[[int], None],
    ) -> None:
        self._storage, self._job = storage, storage.job
        self._workers, self._checkpoint, self._show = workers, checkpoint, show
        self._gathers = bool(workers and not workers.timed and self._job.sampler.density.vectorised)
        self._queue = (
            None if workers is None else (Gathering if self._gathers else CallQueue)(workers)
        )
        self._lock, self._slow_calls = threading.Lock(), 0
        self.failures: dict[int, Exception] = {}
        self.running: list[tuple[float, np.ndarray]] = []  # the calls under way at an interrupt
        slow = bool(workers and workers.timed) or _may_be_slow(self._job, self._job.start)
        self._lanes = [
            _Lane(i, self._new_paid_density(i), slow) for i in range(len(storage.progress))
        ]
        self._waiting: deque[_Lane] = deque()

    def run(self) -> None:
        """Run each chain as far as it is aimed. KeyboardInterrupt passes, and loses nothing."""
        self._waiting.extend(self._lanes[i] for i in self._unfinished if i not in self.failures)
        if self._workers is None or self._queue is None:
            while self._waiting:
                self._take_turn()
                self._show(self._slow_calls)
            return
        workers = self._workers
        count = int(
            min(len(self._waiting), np.inf if self._gathers else workers.capacity, MOST_THREADS)
        )
        threads = [threading.Thread(target=self._take_turns, daemon=True) for _ in range(count)]
        self._queue.enter(count)
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                while thread.is_alive():
                    thread.join(POLL_SECONDS)
                    self._look_after(workers)
        except BaseException:
            self.running = self._queue.running
            self.running += running_calls(workers.folder) if workers.folder else []
            workers.halt()
            for thread in threads:
                if thread.is_alive():
                    thread.join()
            raise
        for cause in workers.cause[:1]:
            if not isinstance(cause, Exception):
                raise cause
            self.failures = dict.fromkeys(self._unfinished, cause) | self.failures

    @property
    def _unfinished(self) -> list[int]:
        return np.flatnonzero(self._storage.unfinished).tolist()

    def _look_after(self, workers: Workers) -> None:
        workers.check_alive()
        self._show(self._slow_calls)
        try:
            if self._checkpoint is not None:
                self._checkpoint.flush()
        except OSError as error:
            workers.halt(error)

    def _new_paid_density(self, index: int) -> PaidDensity:
        journal = partial(self._journal, index)
        if self._queue is None:
            paid = PaidDensity(self._job, journal)
        else:
            paid = QueuedDensity(self._job, journal, self._queue)
        for line in self._checkpoint.journal(index) if self._checkpoint else ():
            paid.replay(*line)
        return paid

    def _journal(self, index: int, x: np.ndarray, evaluation: Evaluation) -> int | None:
        self._slow_calls += 1
        number = self._checkpoint.note(index, x, evaluation) if self._checkpoint else None
        if self._workers is None:  # no other thread is there to do these
            self._show(self._slow_calls)
            if self._checkpoint is not None:
                try:
                    self._checkpoint.flush(unless_within=1.0 - evaluation.seconds)
                except OSError as error:
                    raise Halted(error) from error
        return number

    def _take_turns(self) -> None:
        assert self._workers is not None and self._queue is not None
        try:
            while self._take_turn() and not self._workers.halted.is_set():
                pass
        except BaseException as error:  # an interrupt from within a density, or a fault of ours
            self._workers.halt(error)
        finally:
            self._queue.enter(-1)

    def _take_turn(self) -> bool:
        """Advance the chain that has waited longest; return whether there was one."""
        try:
            lane = self._waiting.popleft()
        except IndexError:
            return False
        segment = self._segment(lane)
        with self._lock:
            self._storage.add(lane.index, segment)
        error = segment.error.exception() if isinstance(segment.error, Failure) else segment.error
        if error is None and self._checkpoint is not None:
            try:
                finished = not self._storage.unfinished[lane.index]
                self._checkpoint.save(lane.index, segment, lane.paid.spent, finished)
            except OSError as full:
                error = Halted(full)
        if error is not None:
            self._fail(lane, error)
        elif self._storage.unfinished[lane.index]:
            self._waiting.append(lane)
        return True

    def _segment(self, lane: _Lane) -> Segment:
        progress, workers = self._storage.progress[lane.index], self._workers
        if workers is None or self._queue is None:
            native = not (self._job.pays_singly or lane.slow)
            return self._job.run(progress, LOCAL_SECONDS, None if native else lane.paid)
        if lane.slow or lane.on_probation or lane.paid.in_credit:
            lane.paid.slow = lane.slow
            lane.on_probation = max(lane.on_probation - 1, 0)
            segment = self._job.run(progress, REMOTE_SECONDS, lane.paid)
        else:
            seconds = REMOTE_SECONDS if workers.folder else LOCAL_SECONDS
            before = replace(progress)  # a thread may go on changing it after a halt
            try:
                task = workers.submit("run_apart", progress, seconds, workers.folder, lane.index)
                segment = workers.result(task)
            except WorkerDied:
                _log.warning(f"A worker died in chain {lane.index}. It has been replaced.")
                lane.deaths, lane.on_probation = lane.deaths + 1, 2**lane.deaths
                return Segment(before)
            except (Exception, Halted) as error:
                return Segment(before, error=error)
        if segment.seconds_per_call is not None:
            lane.slow = self._queue.is_worth(segment.seconds_per_call)
        return segment

    def _fail(self, lane: _Lane, error: BaseException) -> None:
        lane.paid.abandon()
        if isinstance(error, Exception):
            self.failures[lane.index] = error
            if not isinstance(error, OutOfCalls):
                _log.error(f"Chain {lane.index} failed with {error!r}. Any others go on.")
        elif not isinstance(error, Halted):
            raise error
        elif self._workers is not None:
            self._workers.halt(*error.args)
        else:
            stopped = self._unfinished or [lane.index]
            self.failures = dict.fromkeys(stopped, error.args[0]) | self.failures
            self._waiting.clear()


def _may_be_slow(job: Job, x: np.ndarray) -> bool:
    """Time a compiled density. Any other is taken for slow until its first calls tell."""
    if not job.sampler.density.compiles:
        return True
    began = time.perf_counter()
    try:
        job.evaluate(x)
    except Exception:  # the chain will meet it again, and report it
        return False
    # The second call rules out a pause that was not the density's.
    return time.perf_counter() - began > SLOW_SECONDS and job.evaluate(x).seconds > SLOW_SECONDS
