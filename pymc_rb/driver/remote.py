"""What runs inside a worker."""

import threading
from typing import Any

import cloudpickle

from pymc_rb.approximation.mixture_fit import one_thread
from pymc_rb.driver.failures import Failure
from pymc_rb.model.graphs import on_black_box

REMEMBERED_JOBS = 2

_jobs: dict[str, bytes] = {}
_loading = threading.Lock()
_thread = threading.local()


class Parcel:
    """Keeps an executor from looking inside. Dask would send arrays apart, and unaligned."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents

    @classmethod
    def opened(cls, value: Any) -> Any:
        """Return a parcel's contents, and any other value as it is."""
        return value.contents if type(value) is cls else value

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.contents, protocol=4)

    def __setstate__(self, state: bytes) -> None:
        self.contents = cloudpickle.loads(state)


def pickled(job: Any) -> bytes:
    """Return the job as bytes, or say why it cannot be sent."""
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise TypeError(
            f"The model cannot be sent to workers ({error}). Make its Ops and proposal picklable, "
            'or use mp_ctx="fork" or cores=1, without an executor.'
        ) from error


def load(job: bytes) -> Any:
    """Return a job of this thread's own, since a user's Op need not be safe to share."""
    with _loading, on_black_box("ignore"):
        loaded = cloudpickle.loads(job)
        loaded.sampler.density.refresh()
    return loaded


def call(job: Any, method: str, arguments: Any) -> Any:
    """Call a job's method, and pack any exception for the way back."""
    try:
        if method == "evaluate":  # too short to repay limiting BLAS
            return job.evaluate(*arguments)
        with one_thread():
            segment = job.run(*arguments)
    except Exception as error:
        return Failure.of(error)
    if segment.error is not None:
        segment.error = Failure.of(segment.error)
    return segment


def call_by_key(key: str, job: bytes | None, method: str, arguments: Parcel, _token: str) -> Any:
    """Do `call` on the job of that key. Return None if this process has not been sent it."""
    if getattr(_thread, "key", None) != key:
        if job is not None:
            _jobs[key] = job
            for old in list(_jobs)[:-REMEMBERED_JOBS]:
                _jobs.pop(old, None)
        if (job := _jobs.get(key)) is None:
            return None
        try:
            _thread.job, _thread.key = load(job), key
        except Exception as error:
            return Failure.of(error)
    return Parcel(call(_thread.job, method, arguments.contents))
