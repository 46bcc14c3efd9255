"""Worker processes from loky, which need no `__main__` guard and inherit no threads.

When one process of a pool dies, every task fails, and nothing tells which was to blame. So each
worker is a pool of one, and can be ended or replaced alone.
"""

import math
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import loky
import numpy as np

from pymc_rb.boxes.errors import Halted, TimedOut, WorkerDied
from pymc_rb.boxes.function import Bound
from pymc_rb.boxes.workers import remote
from pymc_rb.boxes.workers.reaper import end_worker

STARTED_AT_ONCE = 6
MOST_OPENING_TIMEOUTS = 20  # before any call has returned


class Processes:
    """`count` workers, each started when it is first needed, and each with a thread to wait on it.

    They are forked if that is asked for, or if the functions cannot be pickled.
    """

    def __init__(
        self,
        functions: list[Bound],
        folder: str,
        count: int,
        forks: bool,
        timeout: float | None,
        isolates: bool,
    ) -> None:
        self.count: int | None = count
        self.isolates, self._timeout, self._path = isolates, timeout, str(Path(folder, "functions"))
        try:
            Path(self._path).write_bytes(b"" if forks else remote.packed(functions))
        except Exception:  # pickling has no one way to fail
            if "fork" not in multiprocessing.get_all_start_methods():
                raise
            forks = True
        self.forks, self._inherited = forks, (functions, np.geterr()) if forks else None
        self._timeouts_left: float = MOST_OPENING_TIMEOUTS
        self._pid_files = [Path(folder, f"worker-{i}") for i in range(count)]
        self._pools: dict[Path, loky.ProcessPoolExecutor] = {}
        self._idle: queue.LifoQueue[Path] = queue.LifoQueue()  # so that the warm ones are reused
        for file in self._pid_files:
            self._idle.put(file)
        self._threads, self._lock, self._closed = ThreadPoolExecutor(count), threading.Lock(), False

    def start(self) -> list[Future]:
        """Start those that the first calls will go to, so that these run side by side.

        Forks are all made now, before the user's process has run the function or anything else.
        """
        files = self._pid_files if self.forks else self._pid_files[-STARTED_AT_ONCE:]
        return [self._threads.submit(self._pool, file) for file in files]

    def submit(self, calls: bytes) -> Future:
        """Start a trip. The future gives its outcomes, or `TimedOut` or `WorkerDied`."""
        return self._threads.submit(self._call, calls)

    def check_alive(self) -> None:
        """Do nothing, as a worker that dies is replaced."""

    def close(self) -> None:
        """End the workers, also in mid-call."""
        with self._lock:
            self._closed = True
        for file in list(self._pools):
            self._end(file)
        self._threads.shutdown()

    def _call(self, calls: bytes) -> list[remote.Outcome]:
        file = self._idle.get()
        try:
            for _ in range(2):  # one death may be no fault of the point's, as when memory ran out
                try:
                    answers, self._timeouts_left = self._answers(file, calls), math.inf
                    return list(map(remote.unpacked, answers))
                except TimeoutError:
                    self._end(file)
                    raise self._timed_out() from None
                except BrokenExecutor as error:
                    self._end(file)
                    cause = error
            raise WorkerDied(
                "The call ended its process, as a segmentation fault, Fortran's STOP or a lack of "
                "memory does. Pass reject_on=ChildProcessError to reject such points."
            ) from cause
        finally:
            self._idle.put(file)

    def _answers(self, file: Path, calls: bytes) -> list[bytes]:
        """Wait for a trip, which is timed from when its worker is ready to make the call.

        Loky replaces a worker whose memory has grown, and the new one must import the function.
        """
        pool, began = self._pool(file), file.with_name(f"began-{file.name}")
        if self._timeout is None:
            return pool.submit(remote.run, self._path, None, calls).result()
        began.unlink(missing_ok=True)
        trip, seconds = pool.submit(_run_and_mark, self._path, calls, began), 0.0
        while not wait([trip], self._timeout - seconds).done:
            seconds = time.time() - began.stat().st_mtime if began.exists() else 0.0
            if seconds >= self._timeout:
                raise TimeoutError
        return trip.result()

    def _pool(self, file: Path) -> loky.ProcessPoolExecutor:
        """Return a worker that has loaded the functions."""
        if (pool := self._pools.get(file)) is None:
            with self._lock:
                if self._closed:
                    raise Halted(RuntimeError("The run has ended."))
                context = multiprocessing.get_context("fork") if self.forks else None
                pool = self._pools[file] = loky.ProcessPoolExecutor(
                    1,
                    context=context,
                    initializer=_set_up,
                    initargs=(file, self._path, self._inherited),
                )
                loaded = pool.submit(remote.run, self._path, None, pickle.dumps([]))
            loaded.result()
        return pool

    def _end(self, file: Path) -> None:
        if (pool := self._pools.pop(file, None)) is not None:
            end_worker(file)
            pool.shutdown(kill_workers=True)

    def _timed_out(self) -> BaseException:
        self._timeouts_left -= 1
        if self._timeouts_left > 0:
            return TimedOut()
        return Halted(
            TimeoutError(
                f"None of the first {MOST_OPENING_TIMEOUTS} calls ended within call_timeout = "
                f"{self._timeout:g} s. Raise it. It must also cover whatever the likelihood "
                "compiles or loads on its first call in a process."
            )
        )


def _run_and_mark(path: str, calls: bytes, began: Path) -> list[bytes] | None:
    remote.run(path, None, pickle.dumps([]))  # which loads the functions, if need be
    began.touch()
    return remote.run(path, None, calls)


def _set_up(pid_file: Path, path: str, inherited: tuple[list[Bound], Any] | None) -> None:
    # A solver that Ctrl-C killed would look like one that failed. The user's process ends them.
    if hasattr(os, "setsid"):
        os.setsid()
    signal.signal(signal.SIGINT, lambda *_: None)  # SIG_IGN would pass to every program started
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    pid_file.write_text(str(os.getpid()))
    if inherited is not None:
        remote.inherit(path, *inherited)
        # A live rich display stands in for these, and its lock may have been copied while held.
        sys.stdout = getattr(sys.stdout, "rich_proxied_file", sys.stdout)
        sys.stderr = getattr(sys.stderr, "rich_proxied_file", sys.stderr)
