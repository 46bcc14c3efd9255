"""What runs inside a worker."""

import hashlib
import io
import pickle
import sys
import threading
import weakref
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle

from pymc_rb.driver.failures import Failure
from pymc_rb.model.graphs import on_black_box

REMEMBERED_JOBS = 2
_JAX_SETTINGS = "jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable"

_jobs: dict[str, bytes] = {}
_first_densities: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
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
        # A fresh process would have JAX's defaults, such as single precision.
        settings = sys.modules["jax"].config.values if "jax" in sys.modules else {}
        jax = {name: settings[name] for name in _JAX_SETTINGS if name in settings}
        return cloudpickle.dumps(jax) + cloudpickle.dumps(job)
    except Exception as error:
        raise TypeError(
            f"The model cannot be sent to workers ({error}). Make its Ops and proposal picklable, "
            'or use mp_ctx="fork" or cores=1, without an executor.'
        ) from error


def load(job: bytes) -> Any:
    """Return a job of this thread's own, since a user's Op need not be safe to share."""
    with _loading, on_black_box("ignore"):
        file = io.BytesIO(job)
        for name, value in pickle.load(file).items():
            with suppress(ImportError):
                import_module("jax").config.update(name, value)
        loaded = pickle.load(file)
        loaded.sampler.density.refresh()
    return loaded


def call(job: Any, method: str, arguments: Any) -> Any:
    """Call a job's method, and pack any exception for the way back."""
    try:
        result = getattr(job, method)(*arguments)
    except BaseException as error:
        return Failure.of(error)
    if getattr(result, "error", None) is not None:
        result.error = Failure.of(result.error)
    return result


def key_of(job: bytes) -> str:
    """Return the name by which tasks refer to a pickled job."""
    return hashlib.sha256(job).hexdigest()


def call_by_key(
    key: str, path: str, job: bytes | None, method: str, arguments: Parcel, _token: str
) -> Any:
    """Do `call` on the job of that key. Return None if this process has no way to get it.

    A worker on the driver's machine reads it from `path`, and any other must be sent it.
    """
    if getattr(_thread, "path", None) != path:
        with _loading:
            if job is None and key not in _jobs:
                with suppress(OSError):
                    job = read if key_of(read := Path(path).read_bytes()) == key else None
            if (job := job or _jobs.pop(key, None)) is None:
                return None
            _jobs[key] = job
            for old in list(_jobs)[:-REMEMBERED_JOBS]:
                del _jobs[old]
        try:
            loaded = load(job)
            density = loaded.sampler.density
            if (first := _first_densities.setdefault(key, density)) is not density:
                density.borrow_code(first)
            _thread.job, _thread.path = loaded, path
        except Exception as error:
            return Failure.of(error)
    return Parcel(call(_thread.job, method, arguments.contents))
