"""Showing progress: as a bar in a terminal or notebook, and otherwise as lines in the log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from rich import progress as bars
from rich.console import Console
from rich.table import Column

from pymc_rb.chain.notices import reports_of, why_longer
from pymc_rb.driver.tasks.goal import Goal
from pymc_rb.driver.tasks.storage import Storage
from pymc_rb.numerics import heartbeat
from pymc_rb.results.precision import Precision
from pymc_rb.warmup.status import Clock, Status

REFRESH_SECONDS = 0.1


class Display:
    """Redraws the `bar` if there is one, and logs lines if it is asked to."""

    def __init__(self, storage: Storage, goal: Goal, bar: bars.Progress | None, logs: bool) -> None:
        self._storage, self._goal, self._bar, self._logs = storage, goal, bar, logs
        self._drawn_at, self._why, self._calls = 0.0, "", storage.calls()
        self._clock = Clock(self._calls)
        self._ess: float | None = None
        if bar is not None:
            self._task = bar.add_task("", total=None, figures="")

    def show(self, new_calls: int = 0, now: bool = False) -> None:
        """Bring it up to date. The new calls may be of draws that are not yet complete."""
        self._calls += new_calls
        if self._logs:
            self._clock.log_if_due(self._status)
        if self._bar is not None and (now or time.monotonic() > self._drawn_at + REFRESH_SECONDS):
            self._drawn_at = time.monotonic()
            self._redraw(self._bar)

    def show_precision(self, precision: Precision) -> None:
        """Add the least ESS of any mean or tail."""
        self._ess = precision.ess
        self.show(now=True)

    def _redraw(self, bar: bars.Progress) -> None:
        chains = [progress.chain for progress in self._storage.progress if progress.chain]
        if not self._why and (why := why_longer(chains)):
            self._why = why
            bar.console.print(why, markup=False, highlight=False)
        status = self._status()
        total, figures = status.calls + status.left, self._clock.figures(status)
        bar.update(
            self._task,
            total=total,
            completed=status.calls,
            description=status.stage,
            figures=figures,
        )
        bar.refresh()

    def _status(self) -> Status:
        storage, goal = self._storage, self._goal
        chains = [progress.chain for progress in storage.progress if progress.chain]
        calls, made = max(storage.calls(), self._calls), storage.lengths.sum()
        each = (storage.calls() - storage.calls(0) + 1) / (made + 1)
        left = each * np.maximum(storage.draws - storage.lengths, 0).sum()
        warming = [own for chain in chains if chain.warmup and (own := chain.warmup.status())]
        if warming:
            status = warming[0]
            left += sum(own.left for own in warming)
        else:
            fits = [report.emulator_fit for report in reports_of(chains) if report.emulator_fit]
            stage = "Sampling" if made else "Tuning"
            status = Status(stage, 0, 0, min(fits, default=None), self._ess if made else None)
            if not made:
                tuning = np.maximum(storage.job.tune - storage.done, 0).sum()
                left += tuning * storage.job.sampler.calls_per_tuning_draw
        affordable = goal.max_calls - calls
        is_spent = (
            goal.is_open_ended and goal.ess == goal.draws == np.inf and storage.unfinished.any()
        )
        return status._replace(calls=calls, left=affordable if is_spent else min(left, affordable))


@contextmanager
def displayed(storage: Storage, goal: Goal, wants_bar: bool, quiet: bool) -> Iterator[Display]:
    """Yield a display, whose bar stays away if the user has a live display of their own.

    It has no thread and leaves ``sys.stdout`` alone, so a fork copies no lock of its.
    """
    console = Console()
    is_live = (console.is_terminal or console.is_jupyter) and not quiet
    if not (wants_bar and is_live) or hasattr(sys.stdout, "rich_proxied_file"):
        display = Display(storage, goal, None, logs=not quiet)
        with heartbeat.listening(display.show):
            yield display
        return
    columns = (
        bars.TextColumn("{task.description}"),
        bars.BarColumn(10),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[figures]}", table_column=Column(overflow="fold")),
    )
    settings = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
    with bars.Progress(*columns, console=console, **settings) as bar:  # type: ignore[arg-type]
        display = Display(storage, goal, bar, logs=False)
        try:
            with heartbeat.listening(display.show):
                yield display
        finally:
            display.show(now=True)
