"""The units of work of `pymc_rb.sample`: a chain for a while, or one evaluation."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_rb.chain.pacing import next_pace
from pymc_rb.chain.sampler import Sampler
from pymc_rb.chain.state import Chain
from pymc_rb.driver.failures import Failure
from pymc_rb.driver.tasks.paid_density import Evaluation, PaidDensity
from pymc_rb.driver.tasks.whereabouts import open_slot
from pymc_rb.model.block import Limits
from pymc_rb.model.outputs import Arrays, Outputs
from pymc_rb.stored.report import Caveat

CALL_SECONDS = 0.05
KEPT_BY_PRODUCTS = 32  # of the latest points, as xi may have evaluated some ahead of the chain


@dataclass
class Progress:
    """Where a chain stands: all that must travel between a worker and the driver."""

    start: np.ndarray
    rng: np.random.Generator
    chain: Chain | None = None
    done: int = 0
    pace: int = 1
    by_products: list[tuple[np.ndarray, Sequence[np.ndarray]]] = field(default_factory=list)
    timed_out: list[str] = field(default_factory=list)  # the points, in words
    restarted: bool = False  # whether a checkpoint's warm-up had to be given up
    shares: bool = False  # whether `chain` is only running the warm-up that all chains will share
    calls_before: int = 0  # of draws that a larger budget made obsolete
    until: int = 0  # the value of `done` to stop at
    calls_left: float = math.inf

    @property
    def unfinished(self) -> bool:
        """Whether there is work to do before the driver decides how to go on."""
        return self.done < self.until


@dataclass
class Segment:
    """A chain's new state, and what it drew as (first draw, arrays by "group/name").

    After an `error` the draws still hold, but the state cannot be continued.
    """

    progress: Progress
    pieces: list[tuple[int, Arrays]] = field(default_factory=list)
    seconds_per_call: float | None = None
    error: Any = None


@dataclass(frozen=True)
class Job:
    """What every chain of a run shares."""

    sampler: Sampler
    outputs: Outputs
    limits: Limits
    tune: int
    keep_tuning: bool
    start: np.ndarray  # any point at which the model's indices are in range
    counts_calls: bool = False  # whether each call must be counted, to keep within a budget

    def evaluate(self, x: np.ndarray) -> Evaluation:
        """Evaluate the density once."""
        began = time.perf_counter()
        return Evaluation(*self.sampler.density.evaluate(x), time.perf_counter() - began)

    def evaluate_many(self, points: np.ndarray) -> list[Evaluation | Failure]:
        """Evaluate a vectorised density."""
        began, results = time.perf_counter(), list[Evaluation | Failure]()
        self.sampler.density.expect(points)
        seconds = (time.perf_counter() - began) / len(points)
        for x in points:
            try:
                results.append((one := self.evaluate(x))._replace(seconds=seconds + one.seconds))
            except Exception as error:
                results.append(Failure.of(error))
        return results

    @property
    def pays_singly(self) -> bool:
        """Whether calls must be made one by one from Python."""
        return self.counts_calls or not self.sampler.density.compiles

    def run_apart(
        self, progress: Progress, seconds: float, folder: str | None, chain: int
    ) -> Segment:
        """Do `run` in a worker, and show in `folder` where the chain is."""
        if not self.pays_singly:
            return self.run(progress, seconds)
        paid = PaidDensity(self)
        paid.slot = open_slot(folder, chain, self.sampler.block.size)
        return self.run(progress, seconds, paid)

    def run(self, progress: Progress, seconds: float, paid: PaidDensity | None = None) -> Segment:
        """Continue a chain for about `seconds`, or to its end. `paid` stands for the density."""
        segment, sampler = Segment(progress), self.sampler
        if paid is not None:
            paid.open(progress.by_products, progress.calls_left)
            sampler = replace(sampler, density=paid)  # type: ignore[arg-type]
        try:
            began = time.perf_counter()
            sampler.resume(progress.chain)
            # Restoring a warm-up repeats its fits, which must stay a small share of the work.
            seconds += 5 * (time.perf_counter() - began)
            self._draw(sampler, paid, segment, began + seconds)
        except BaseException as error:  # an interrupt too must not lose the draws before it
            segment.error = error
        if paid is not None and progress.chain is not None:
            progress.by_products = paid.keep_only(progress.chain.x, KEPT_BY_PRODUCTS)
            progress.timed_out, paid.timed_out = progress.timed_out + paid.timed_out, []
            segment.seconds_per_call, progress.calls_left = paid.seconds_per_call, paid.left
        return segment

    def _draw(
        self, sampler: Sampler, paid: PaidDensity | None, segment: Segment, deadline: float
    ) -> None:
        progress = segment.progress
        if progress.chain is None:
            progress.chain = sampler.start(progress.start, progress.rng, self.limits)
            progress.chain.warmup_evaluations += progress.calls_before
            if progress.restarted and progress.chain.warmup is not None:
                progress.chain.warmup.note(Caveat.RESTARTED)
        if progress.shares:
            return self._warm_up(sampler, paid, progress, deadline)
        while progress.unfinished:
            tuning, began = progress.done < self.tune, time.perf_counter()
            left = (self.tune if tuning else progress.until) - progress.done
            if paid is not None and paid.horizon and not tuning:
                sampler.look_ahead(progress.chain, min(left, paid.horizon))
            positions, rows = sampler.advance(progress.chain, min(progress.pace, left), tuning)
            if self.keep_tuning or not tuning:
                arrays = self.outputs(positions, sampler.density.by_products)
                arrays |= {f"sample_stats/{k}": v for k, v in sampler.columns(rows).items()}
                segment.pieces.append((progress.done, arrays))
            progress.done += len(positions)
            if paid is not None:
                paid.keep_only(progress.chain.x, KEPT_BY_PRODUCTS)
            now = time.perf_counter()
            progress.pace = next_pace(progress.pace, len(positions), now - began, CALL_SECONDS)
            if progress.done == self.tune:  # idle tuning draws say nothing of the cost to come
                progress.pace = 1
            if now > deadline or (paid is not None and paid.misplaced):
                break

    def _warm_up(
        self, sampler: Sampler, paid: PaidDensity | None, progress: Progress, deadline: float
    ) -> None:
        chain = progress.chain
        assert chain is not None and chain.warmup is not None
        sampler.resume(chain)
        while chain.warmup.request is not None:
            sampler.advance_warmup(chain, chain.warmup)
            if paid is not None:
                paid.keep_only(chain.x, 1)
            if time.perf_counter() > deadline or (paid is not None and paid.misplaced):
                return
        progress.until = 0
