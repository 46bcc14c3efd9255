"""Worker processes that fail one at a time.

When one process of a `ProcessPoolExecutor` dies, every task fails, and nothing tells which was
to blame. Here each has a pipe of its own, and a dead one is replaced. A fork from the running
driver could copy a lock that one of its threads holds. So a *nursery* is forked before there
are any threads, and forks the workers.
"""

import multiprocessing
import queue
import signal
import sys
import threading
from contextlib import suppress
from multiprocessing import reduction
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from pymc_rb.approximation.mixture_fit import one_thread
from pymc_rb.driver import remote
from pymc_rb.driver.failures import Failure, WorkerDied

POLL_SECONDS = 0.5


class Processes:
    """`count` processes that each hold the job. A forked one inherits it, so it need not pickle."""

    def __init__(self, job: Any, count: int, context: Any) -> None:
        if context is None or isinstance(context, str):
            context = multiprocessing.get_context(context)
        forks = context.get_start_method() == "fork"
        self._parent = _Nursery(context, job) if forks else _Parent(context, remote.pickled(job))
        self._lock, self._closed = threading.Lock(), False
        self._idle: queue.LifoQueue[Any] = queue.LifoQueue()  # reuse the warm ones
        for _ in range(count):
            self._idle.put(None)  # started when first needed

    def call(self, method: str, arguments: Any) -> Any:
        """Run a method of the job in an idle process."""
        worker = self._idle.get()
        try:
            pid, pipe = worker = worker or self._start()
            with suppress(EOFError, OSError):
                pipe.send_bytes(cloudpickle.dumps((method, arguments)))
                # A solver's own child processes can keep the pipe open after a death.
                while not (ready := pipe.poll(POLL_SECONDS)) and self._ask("is_alive", pid):
                    pass
                if ready:
                    return cloudpickle.loads(pipe.recv_bytes())
            worker = None
            raise WorkerDied(
                f"A worker process died with exit code {self._ask('bury', pid)}, as on a "
                "segmentation fault or when out of memory. Make the likelihood return -inf where "
                "it crashes. If it is started by spawning, guard your script with "
                'if __name__ == "__main__".'
            )
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        """End the processes, also in mid-call."""
        with self._lock, suppress(EOFError, OSError):
            self._closed = True
            self._parent.close()

    def _start(self) -> tuple[int, Any]:
        ours, theirs = multiprocessing.Pipe()
        with theirs:
            return self._ask("start", theirs), ours

    def _ask(self, request: str, argument: Any) -> Any:
        with self._lock:
            if self._closed:
                raise WorkerDied("The run has ended.")
            return getattr(self._parent, request)(argument)


class _Parent:
    """Starts and ends processes."""

    def __init__(self, context: Any, job: Any) -> None:
        self._context, self._job, self._children = context, job, dict[int, Any]()

    def start(self, pipe: Any) -> int:
        process = self._context.Process(target=_serve, args=(self._job, pipe))
        process.start()
        self._children[process.pid] = process
        return process.pid

    def is_alive(self, pid: int) -> bool:
        return self._children[pid].is_alive()

    def bury(self, pid: int, grace: float = POLL_SECONDS) -> int:
        process = self._children.pop(pid)
        process.join(grace)
        process.kill()
        process.join(5)
        return process.exitcode

    def close(self) -> None:
        for pid in list(self._children):
            self.bury(pid, 0.0)


class _Nursery:
    """A `_Parent` in a process of its own, which also ends the workers if the driver is killed."""

    def __init__(self, context: Any, job: Any) -> None:
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=self._serve, args=(_Parent(context, job), theirs))
        self._process.start()
        theirs.close()

    def start(self, pipe: Any) -> int:
        self._pipe.send(("start", None))
        reduction.send_handle(self._pipe, pipe.fileno(), self._process.pid)
        return self._pipe.recv()

    def is_alive(self, pid: int) -> bool:
        self._pipe.send(("is_alive", pid))
        return self._pipe.recv()

    def bury(self, pid: int) -> int:
        self._pipe.send(("bury", pid))
        return self._pipe.recv()

    def close(self) -> None:
        self._pipe.send(("close", None))
        self._process.join(10)
        self._pipe.close()

    def _serve(self, parent: _Parent, pipe: Any) -> None:
        self._pipe.close()
        _leave_the_terminal_to_the_driver()
        with suppress(EOFError, OSError):
            while (message := pipe.recv())[0] != "close":
                request, pid = message
                if request == "start":
                    with Connection(reduction.recv_handle(pipe)) as theirs:
                        pipe.send(parent.start(theirs))
                else:
                    pipe.send(getattr(parent, request)(pid))
        parent.close()


def _leave_the_terminal_to_the_driver() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A live rich display stands in for these, and its lock may have been copied while held.
    sys.stdout = getattr(sys.stdout, "rich_proxied_file", sys.stdout)
    sys.stderr = getattr(sys.stderr, "rich_proxied_file", sys.stderr)


def _serve(job: Any, pipe: Any) -> None:
    _leave_the_terminal_to_the_driver()
    with suppress(EOFError, OSError), one_thread():
        while True:
            task = cloudpickle.loads(pipe.recv_bytes())
            try:
                job = remote.load(job) if isinstance(job, bytes) else job
                result = remote.call(job, *task)
            except Exception as error:
                result = Failure.of(error)
            sys.stdout.flush()  # this process will be killed, not asked to exit
            pipe.send_bytes(cloudpickle.dumps(result))
