"""Tasks that take turns in the user's own thread.

A chain, or the evaluation of one point, is plain code that now and then has to wait for a call.
While it waits, another task runs. So calls of many points and chains are under way at once, or
make up one batch, without locks. The user's code sees the settings of the user's thread, such as
`np.errstate` or JAX's precision. The tasks are greenlets.
"""

import contextvars
import math
import queue
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from greenlet import getcurrent, greenlet

POLL_SECONDS = 0.2


class Loop:
    """Runs its tasks whenever code outside them waits."""

    def __init__(self) -> None:
        self.when_idle: list[Callable[[], None]] = []  # to call once no task can go on
        self._ready: queue.SimpleQueue[Any] = queue.SimpleQueue()  # other threads add to it too
        self._tasks: set[Any] = set()

    def start(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Add a task. An interrupt within it goes straight to the code outside."""
        future: Future = Future()

        def run() -> None:
            try:
                future.set_result(function(*arguments))
            except (Exception, SystemExit) as error:  # a solver's sys.exit is one more failure
                future.set_exception(error)
            finally:
                self._tasks.remove(getcurrent())

        task = greenlet(run)
        task.gr_context = contextvars.copy_context()
        self._tasks.add(task)
        self._ready.put(task)
        return future

    def result(self, future: Future) -> Any:
        """Wait for any future's result."""
        if (task := getcurrent()) not in self._tasks:
            self.run_until_any([future])
        elif not future.done():
            future.add_done_callback(lambda _: self._ready.put(task))
            task.parent.switch()
        return future.result()

    def run_until_any(self, futures: Collection[Future], seconds: float = math.inf) -> None:
        """From outside the tasks, run them until one of the futures is done, or for so long."""
        deadline, is_done = time.monotonic() + seconds, list[Future]()
        for future in futures:
            future.add_done_callback(is_done.append)
            future.add_done_callback(lambda _: self._ready.put(None))
        while not is_done and (left := deadline - time.monotonic()) > 0:
            if self._ready.empty():
                for function in self.when_idle:
                    function()
            task = None
            with suppress(queue.Empty):
                task = self._ready.get(timeout=min(left, POLL_SECONDS))
            if task is not None:
                task.parent = getcurrent()
                task.switch()

    def close(self) -> None:
        """End the tasks that are left."""
        for task in list(self._tasks):
            task.parent = getcurrent()
            task.throw()
