"""Calling a job's methods elsewhere: in threads, in our own processes, or in a user's executor."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent import futures
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import partial
from typing import Any

from pymc_rb.driver.failures import Failure, Halted
from pymc_rb.driver.processes import Processes
from pymc_rb.driver.remote import Parcel, call_by_key, pickled

POLL_SECONDS = 0.2
LIVENESS_SECONDS = 2.0


class Workers:
    """Runs tasks, of which `capacity` are worth having under way. No wait outlasts `halted`."""

    def __init__(self, start: Callable[..., Future], capacity: float, is_remote: bool) -> None:
        self._start, self.capacity, self.is_remote = start, capacity, is_remote
        self.halted, self.cause = threading.Event(), list[Exception]()
        self._running: set[Future] = set()

    def submit(self, method: str, *arguments: Any) -> Future:
        """Start a method of the job. The future ends with its result, its error, or `Halted`."""
        outcome: Future = Future()
        self._try(outcome, method, arguments)
        return outcome

    def result(self, future: Future) -> Any:
        """Wait for a result."""
        while not self.halted.is_set():
            if futures.wait([future], POLL_SECONDS).done:
                return future.result()
        raise Halted

    def halt(self, cause: Exception | None = None) -> None:
        """End every wait, and cancel what has not begun."""
        if cause is not None and not self.halted.is_set():
            self.cause.append(cause)
        self.halted.set()
        for future in list(self._running):
            future.cancel()

    def check_alive(self) -> None:
        """Halt if tasks can no longer end."""

    def _try(self, outcome: Future, method: str, arguments: Any, **options: Any) -> None:
        try:
            if self.halted.is_set():
                raise futures.CancelledError
            future = self._start(method, arguments, **options)
        except Exception as error:
            self.halt(error)
            outcome.set_exception(Halted())
            return
        self._running.add(future)
        future.add_done_callback(partial(self._settle, outcome, method, arguments))

    def _settle(self, outcome: Future, method: str, arguments: Any, future: Future) -> None:
        self._running.discard(future)
        error = (
            futures.CancelledError("The executor cancelled a task.")
            if future.cancelled()
            else future.exception()
        )
        if isinstance(error, futures.CancelledError | futures.BrokenExecutor):
            self.halt(error)
            error = Halted()
        if error is not None:
            outcome.set_exception(error)
        elif (result := Parcel.opened(future.result())) is None:  # that worker lacks the job
            self._try(outcome, method, arguments, with_job=True)
        elif isinstance(result, Failure):
            outcome.set_exception(result.exception())
        else:
            outcome.set_result(result)


class _ExecutorWorkers(Workers):
    """A task names the job, and carries it only to a worker that asks."""

    def __init__(self, executor: Executor, job: Any) -> None:
        super().__init__(self._submit, float("inf"), True)
        self._executor, self._key, self._job = executor, uuid.uuid4().hex, pickled(job)
        self._checked = time.perf_counter()

    def check_alive(self) -> None:
        """A closed Dask client leaves its futures pending, and only refuses new ones."""
        if time.perf_counter() > self._checked + LIVENESS_SECONDS:
            self._checked = time.perf_counter()
            try:
                self._executor.submit(str, self._checked).cancel()
            except Exception as error:
                self.halt(error)

    def _submit(self, method: str, arguments: Any, with_job: bool = False) -> Future:
        # The token keeps Dask from taking two calls at one point for the same task.
        job, token = self._job if with_job else None, uuid.uuid4().hex
        return self._executor.submit(call_by_key, self._key, job, method, Parcel(arguments), token)


@contextmanager
def workers_for(
    job: Any, cores: int, executor: Executor | None, mp_ctx: Any
) -> Iterator[Workers | None]:
    """Use the user's executor; else no workers, threads for compiled code, or processes."""
    if executor is not None:
        yield _ExecutorWorkers(executor, job)
    elif cores == 1:
        yield None
    else:
        threads = futures.ThreadPoolExecutor(cores)
        processes = (
            None if job.sampler.runs_compiled and mp_ctx is None else Processes(job, cores, mp_ctx)
        )
        call: Any = (
            processes.call if processes else lambda method, rest: getattr(job, method)(*rest)
        )
        try:
            yield Workers(partial(threads.submit, call), cores + 1, processes is not None)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            if processes:
                processes.close()
