"""Choosing where a run's black boxes are called."""

import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple

from pymc_rb.boxes.workers.call_queue import CallQueue
from pymc_rb.boxes.workers.executor import ExecutorWorkers
from pymc_rb.boxes.workers.processes import Processes
from pymc_rb.boxes.workers.reaper import watched_folder
from pymc_rb.model.density import Density
from pymc_rb.model.evaluator import Evaluator


class WorkerOptions(NamedTuple):
    """From `sample`'s arguments."""

    cores: int
    executor: Executor | None
    forks: bool
    call_timeout: float | None

    def may_start_any(self, density: Density) -> bool:
        """Return whether a run may have workers."""
        return self.cores > 1 or self.executor is not None or self.isolate(density)

    def isolate(self, density: Density) -> bool:
        """Return whether each call must be made where it can be ended, or can crash."""
        return self.call_timeout is not None or ChildProcessError in density.reject_on


@contextmanager
def workers_for(evaluator: Evaluator, options: WorkerOptions) -> Iterator[None]:
    """Give the dispatcher workers for the time of a run, if its boxes have use for them."""
    density, dispatcher = evaluator.density, evaluator.dispatcher
    functions = [box.bound for box in density.boxes]
    isolates = options.isolate(density)
    # A vectorised function has its own ways to use many cores.
    kept_here = {box.number for box in density.boxes if box.is_vectorised}
    with ExitStack() as stack:
        stack.callback(dispatcher.loop.close)
        if not functions:
            _say_what_has_no_effect(options)
        elif options.executor is not None:
            folder = stack.enter_context(watched_folder())
            dispatcher.queue = CallQueue(ExecutorWorkers(functions, options.executor, folder))
        elif isolates or (options.cores > 1 and len(kept_here) < len(functions)):
            folder, (cores, _, forks, timeout) = stack.enter_context(watched_folder()), options
            own = Processes(functions, folder, cores, forks, timeout, isolates)
            dispatcher.queue = CallQueue(stack.enter_context(closing(own)), kept_here)
        if dispatcher.queue is not None:
            stack.callback(dispatcher.queue.withdraw)
        yield


def _say_what_has_no_effect(options: WorkerOptions) -> None:
    if options.call_timeout is not None:
        message = "call_timeout has no effect, as the model has no black box whose calls to end."
        warnings.warn(message, UserWarning, stacklevel=5)
    if options.executor is not None:
        logging.getLogger("pymc").info("The model has no black box, so the executor is not used.")
