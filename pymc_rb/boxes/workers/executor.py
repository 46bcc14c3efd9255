"""Making calls in a user's executor, such as Dask's or MPI's."""

import time
import uuid
from concurrent.futures import CancelledError, Executor, Future
from functools import partial
from pathlib import Path

from pymc_rb.boxes.errors import Halted
from pymc_rb.boxes.function import Bound
from pymc_rb.boxes.workers import remote

LIVENESS_SECONDS = 2.0


class ExecutorWorkers:
    """A task names the functions, and carries them only to a worker that asks."""

    count: int | None = None
    isolates = False

    def __init__(self, functions: list[Bound], executor: Executor, folder: str) -> None:
        try:
            self._functions = remote.packed(functions)
        except Exception as error:
            raise TypeError(
                f"The black box cannot be sent to the executor ({error}). Make it picklable, or "
                "use cores= instead."
            ) from error
        # The name is unique, since a worker tells one run's functions from another's by it.
        self._executor, self._path = executor, Path(folder, uuid.uuid4().hex)
        self._path.write_bytes(self._functions)
        self._checked = time.perf_counter()

    def submit(self, calls: bytes) -> Future:
        """Start a trip. The future gives its outcomes, or `Halted` if the executor is at fault."""
        outcome: Future = Future()
        self._send(outcome, calls, None)
        return outcome

    def check_alive(self) -> None:
        """A closed Dask client leaves its futures pending, and only refuses new ones."""
        if time.perf_counter() > self._checked + LIVENESS_SECONDS:
            self._checked = time.perf_counter()
            try:
                self._executor.submit(str, self._checked)
            except Exception as error:
                raise Halted(error) from error

    def _send(self, outcome: Future, calls: bytes, functions: bytes | None) -> None:
        # The token keeps Dask from taking two calls at one point for the same task.
        task = str(self._path), functions, calls, uuid.uuid4().hex
        try:
            future = self._executor.submit(remote.run, *task)
        except Exception as error:
            outcome.set_exception(Halted(error))
        else:
            future.add_done_callback(partial(self._arrived, outcome, calls))

    def _arrived(self, outcome: Future, calls: bytes, future: Future) -> None:
        try:
            if (answers := future.result()) is None:
                self._send(outcome, calls, self._functions)
            else:
                outcome.set_result(list(map(remote.unpacked, answers)))
        except CancelledError:
            outcome.set_exception(Halted(CancelledError("The executor cancelled a task.")))
        except Exception as error:
            outcome.set_exception(Halted(error))
