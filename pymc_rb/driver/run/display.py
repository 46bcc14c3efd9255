"""The progress bar."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from rich import progress as bars
from rich.console import Console

from pymc_rb.chain.notices import why_longer
from pymc_rb.driver.tasks.storage import Storage
from pymc_rb.results.precision import Precision

REFRESH_SECONDS = 0.1


class Bar:
    """Shows the draws, the calls and the precision so far. Without a `bar` it does nothing."""

    def __init__(self, storage: Storage, bar: bars.Progress | None) -> None:
        self._storage, self._bar = storage, bar
        self._drawn_at, self._why, self._precision = 0.0, "", ""
        self._calls = storage.calls()
        if bar is not None:
            self._task = bar.add_task("", total=None, figures="")

    def show(self, new_calls: int = 0, now: bool = False) -> None:
        """Redraw it. The new calls may be of draws that are not yet complete."""
        self._calls += new_calls
        storage, bar = self._storage, self._bar
        if bar is None or not (now or time.monotonic() > self._drawn_at + REFRESH_SECONDS):
            return
        self._drawn_at, chains = time.monotonic(), [p.chain for p in storage.progress if p.chain]
        if not self._why and (why := why_longer(chains)):
            self._why = why
            bar.console.print(why, markup=False, highlight=False)
        aim, calls = storage.job.tune + storage.draws, self._calls
        bar.update(
            self._task,
            total=aim * len(storage.done),
            completed=int(np.minimum(storage.done, aim).sum()),
            description="Sampling" if storage.lengths.all() else "Tuning",
            figures=f"{max(storage.calls(), calls):,} calls{self._precision}",
        )
        bar.refresh()

    def show_precision(self, precision: Precision) -> None:
        """Add the least ESS of any mean or tail."""
        self._precision = f", least weighted ESS {precision.ess:,.0f}"
        self.show(now=True)


@contextmanager
def progress_bar(storage: Storage, wanted: bool) -> Iterator[Bar]:
    """Yield a bar, which stays away if the user has a live display of their own.

    It has no thread and leaves ``sys.stdout`` alone, so a fork copies no lock of its.
    """
    if not wanted or hasattr(sys.stdout, "rich_proxied_file"):
        yield Bar(storage, None)
        return
    figures = bars.TextColumn("{task.fields[figures]}")
    columns = *bars.Progress.get_default_columns(), bars.MofNCompleteColumn(), figures
    quiet = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
    with bars.Progress(*columns, console=Console(), **quiet) as display:  # type: ignore[arg-type]
        bar = Bar(storage, display)
        try:
            yield bar
        finally:
            bar.show(now=True)
