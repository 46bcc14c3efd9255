"""Running one chain for a while, here or in a worker: the unit of work of `pymc_rb.sample`."""

import threading
import time
import traceback
from dataclasses import dataclass, field

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_rb.chain.pacing import next_pace
from pymc_rb.chain.sampler import Sampler
from pymc_rb.chain.state import Chain
from pymc_rb.model.block import Limits
from pymc_rb.model.graphs import on_black_box
from pymc_rb.model.outputs import Arrays, Outputs

CALL_SECONDS = 0.05


@dataclass
class Progress:
    """Where a chain stands: all that must travel between a worker and the driver."""

    start: np.ndarray
    rng: np.random.Generator
    chain: Chain | None = None
    done: int = 0
    pace: int = 1


@dataclass
class Segment:
    """A chain's new state, and what it drew as (first draw, variables, statistics)."""

    progress: Progress
    pieces: list[tuple[int, Arrays, Arrays]] = field(default_factory=list)


@dataclass(frozen=True)
class Job:
    """What every chain of a run shares."""

    sampler: Sampler
    outputs: Outputs
    limits: Limits
    tune: int
    draws: int
    keep_tuning: bool

    def run(self, progress: Progress, seconds: float) -> Segment:
        """Continue a chain for about `seconds`, or to its end."""
        segment, deadline = Segment(progress), time.perf_counter() + seconds
        if progress.chain is None:
            progress.chain = self.sampler.start(progress.start, progress.rng, self.limits)
        while progress.done < self.tune + self.draws:
            tuning = progress.done < self.tune
            count = min(progress.pace, self.tune + self.draws * (not tuning) - progress.done)
            began = time.perf_counter()
            positions, rows = self.sampler.advance(progress.chain, count, tuning)
            if self.keep_tuning or not tuning:
                statistics = self.sampler.columns(rows)
                segment.pieces.append((progress.done, self.outputs(positions), statistics))
            progress.done += len(positions)
            now = time.perf_counter()
            progress.pace = next_pace(progress.pace, len(positions), now - began, CALL_SECONDS)
            if now > deadline:
                break
        return segment


@dataclass
class Failure:
    """A worker's exception, in a form that is sure to survive the way back."""

    pickled: bytes | None
    text: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        """Pack an exception."""
        text = "".join(traceback.format_exception(error))
        try:
            return cls(cloudpickle.dumps(error), text)
        except Exception:
            return cls(None, text)

    def exception(self) -> Exception:
        """Return the exception, or if it cannot be rebuilt one with its text."""
        try:
            error = cloudpickle.loads(self.pickled)
        except Exception:
            error = RuntimeError(self.text.strip().splitlines()[-1])
        error.add_note(f"In the worker:\n{self.text}")
        return error


_worker = threading.local()
_loading = threading.Lock()


def run_pickled(key: str, job: bytes, progress: Progress, seconds: float) -> Segment | Failure:
    """Do `Job.run` in a worker. Each thread loads and compiles a run's job only once."""
    try:
        if getattr(_worker, "key", None) != key:
            with _loading, on_black_box("ignore"):
                _worker.job = cloudpickle.loads(job)
                _worker.job.sampler.density.refresh()
            _worker.key, _worker.blas = key, ThreadpoolController()
        with _worker.blas.limit(limits=1):
            return _worker.job.run(progress, seconds)
    except Exception as error:
        return Failure.of(error)
