"""Sharing chains among workers.

Chains advance in short segments, in turn. So any executor gives a progress bar, and an
interrupted run has draws from every chain.
"""

import multiprocessing
import signal
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from pymc_rb.driver.job import Failure, Job, Progress, Segment, run_pickled

LOCAL_SECONDS = 0.1
REMOTE_SECONDS = 1.0  # long enough to repay sending the model


@dataclass(frozen=True)
class Workers:
    """How to start a segment, and how many may run at once."""

    submit: Callable[[Progress], futures.Future]
    capacity: float


@contextmanager
def workers_for(
    job: Job, cores: int, executor: futures.Executor | None, mp_ctx: Any
) -> Iterator[Workers]:
    """Use the user's executor; else this thread, threads for compiled code, or processes."""
    with threadpool_limits(limits=1):
        if executor is not None:
            yield Workers(_submit_pickled(executor, job), float("inf"))
            return
        if cores == 1:
            yield Workers(partial(_run_here, job), 1)
            return
        pool: futures.Executor
        submit: Any
        if job.sampler.runs_compiled and mp_ctx is None:
            pool = futures.ThreadPoolExecutor(cores)
            submit = partial(pool.submit, partial(job.run, seconds=LOCAL_SECONDS))
        else:
            if mp_ctx is None or isinstance(mp_ctx, str):
                mp_ctx = multiprocessing.get_context(mp_ctx)
            # Ctrl-C reaches the whole process group, and is the driver's to handle.
            ignore_interrupts = signal.signal, (signal.SIGINT, signal.SIG_IGN)
            pool = futures.ProcessPoolExecutor(cores, mp_ctx, *ignore_interrupts)
            submit = _submit_pickled(pool, job)
        try:
            yield Workers(submit, cores + 1)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def run_chains(
    workers: Workers, chains: list[Progress], length: int,
    on_segment: Callable[[int, Segment], None], on_failure: Callable[[int, Exception], None],
) -> None:  # fmt: skip
    """Run every chain to `length` draws. If one fails, the rest go on."""
    waiting = deque(enumerate(chains))
    running: dict[futures.Future, int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers.capacity:
                index, progress = waiting.popleft()
                try:
                    running[workers.submit(progress)] = index
                except Exception as error:
                    on_failure(index, error)
            # The timeout lets Ctrl-C through on every platform.
            finished, _ = futures.wait(running, 0.25, futures.FIRST_COMPLETED)
            for future in finished:
                index = running.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:
                    on_failure(index, error)
                    continue
                if isinstance(outcome, Failure):
                    on_failure(index, outcome.exception())
                    continue
                on_segment(index, outcome)
                if outcome.progress.done < length:
                    waiting.append((index, outcome.progress))
    finally:
        for future in running:
            future.cancel()


def _run_here(job: Job, progress: Progress) -> futures.Future:
    future: futures.Future = futures.Future()
    future.set_result(job.run(progress, LOCAL_SECONDS))
    return future


def _submit_pickled(executor: futures.Executor, job: Job) -> Any:
    try:
        pickled = cloudpickle.dumps(job)
    except Exception as error:
        raise TypeError(
            f"The model cannot be sent to workers ({error}). Make its Ops and proposal picklable, "
            "or use cores=1 without an executor."
        ) from error
    key = uuid.uuid4().hex
    return lambda progress: executor.submit(run_pickled, key, pickled, progress, REMOTE_SECONDS)
