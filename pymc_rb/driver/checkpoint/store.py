"""A run on disk: an SQLite file, whose transactions survive a kill. See docs/record.md.

It holds the draws, each chain's latest state, and a journal of the slow calls made since.
"""

import itertools
import json
import shutil
import sqlite3
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_rb.driver.checkpoint.codec import encode
from pymc_rb.driver.checkpoint.migration import with_new_statistics
from pymc_rb.driver.checkpoint.opening import (
    APPLICATION_ID,
    BUSY_SECONDS,
    VERSION,
    checked_path,
    claimed,
    damaged,
    decoded,
    explained,
    read_settings,
)
from pymc_rb.driver.tasks.job import Progress, Segment
from pymc_rb.driver.tasks.paid_density import Evaluation
from pymc_rb.driver.tasks.storage import Labels
from pymc_rb.model.outputs import Arrays

SAVE_SECONDS = 1.0
WARMUP = -1  # in place of a chain's number

_TABLES = (
    "run (settings TEXT)",
    "states (chain INTEGER PRIMARY KEY, npz BLOB)",
    "draws (chain INTEGER, first INTEGER, npz BLOB, PRIMARY KEY (chain, first))",
    "journal (number INTEGER PRIMARY KEY, chain INTEGER, npz BLOB)",
)


class Checkpoint:
    """An open checkpoint. Nothing is written before `begin`. Any failure to write is an OSError."""

    def __init__(self, path: Any) -> None:
        self.path, self._lock = checked_path(path), threading.RLock()
        self._lines: dict[int, tuple[int, np.ndarray, Evaluation]] = {}
        self._pieces: dict[int, list[tuple[int, Arrays]]] = defaultdict(list)
        self._saved_at: dict[int, float] = defaultdict(float)
        self._flushed_at = 0.0
        with ExitStack() as stack, explained(self.path):
            stack.enter_context(claimed(self.path))
            self._file = sqlite3.connect(
                self.path, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
            stack.callback(self._file.close)
            self.settings = read_settings(self._file, self.path)
            if self._file.execute("PRAGMA quick_check").fetchall() != [("ok",)]:
                raise damaged(self.path)
            self._opened = stack.pop_all()

    def begin(
        self,
        settings: dict[str, Any],
        bytes_to_come: int,
        labels: Labels,
        anew: list[Progress] | None = None,
    ) -> None:
        """Claim the file for a run, and make sure now that it can be written.

        If given `anew`, those states replace all that were saved, and the draws are dropped.
        """
        if (free := shutil.disk_usage(self.path.parent).free) < bytes_to_come:
            raise OSError(
                f"The checkpoint {self.path} needs about {bytes_to_come / 1e6:,.0f} MB more, and "
                f"its disk has {free / 1e6:,.0f} MB free. Make room, or choose another path."
            )
        with self._transaction() as file:
            file.execute(f"PRAGMA user_version = {VERSION}")
            if self.settings is None:
                file.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                for table in _TABLES:
                    file.execute(f"CREATE TABLE {table}")
            file.execute("DELETE FROM run")
            file.execute("INSERT INTO run VALUES (?)", [json.dumps(settings)])
            if anew is not None:
                for table in ("states", "draws"):
                    file.execute(f"DELETE FROM {table}")
                file.executemany("INSERT INTO states VALUES (?, ?)", enumerate(map(encode, anew)))
            coords = {
                dim: _plain(ticks) for dim, ticks in labels.coords.items() if ticks is not None
            }
            file.execute("CREATE TABLE IF NOT EXISTS labels (npz BLOB)")
            file.execute("DELETE FROM labels")
            file.execute(
                "INSERT INTO labels VALUES (?)", [encode(labels._asdict() | {"coords": coords})]
            )
            (last,) = file.execute("SELECT coalesce(max(number), 0) FROM journal").fetchone()
        self._numbers = itertools.count(last + 1)

    def segments(self) -> Iterator[tuple[int, Segment]]:
        """Yield each saved chain, with its state and draws."""
        if self.settings is not None:
            with explained(self.path):
                yield from saved_segments(self._file, self.path, self.settings)

    def keep_warmup(self, progress: Progress) -> None:
        """Save a shared warm-up apart from the chains, for a larger budget to go on with."""
        with self._transaction() as file:
            file.execute("REPLACE INTO states VALUES (?, ?)", (WARMUP, encode(progress)))

    def kept_warmup(self) -> Progress | None:
        """Return that."""
        with explained(self.path):
            rows = self._file.execute("SELECT npz FROM states WHERE chain = ?", [WARMUP]).fetchall()
        return decoded(rows[0][0], self.path) if rows else None

    def forget_calls(self, chain: int) -> None:
        """Drop a chain's journal, as it will not ask for those points again."""
        with self._transaction() as file:
            file.execute("DELETE FROM journal WHERE chain = ?", [chain])

    def journal(self, chain: int) -> Iterator[tuple[int, np.ndarray, Evaluation]]:
        """Yield the calls that a chain had paid for since its state was saved."""
        query = "SELECT number, npz FROM journal WHERE chain = ? ORDER BY 1"
        with explained(self.path):
            lines = self._file.execute(query, [chain]).fetchall() if self.settings else []
        for number, line in lines:
            x, logp, by_products = decoded(line, self.path)
            yield number, x, Evaluation(logp, by_products, 0.0)

    def note(self, chain: int, x: np.ndarray, evaluation: Evaluation) -> int:
        """Add a call to the journal at the next `flush`, and return its number."""
        number = next(self._numbers)
        self._lines[number] = chain, x, evaluation
        return number

    def flush(self, unless_within: float = SAVE_SECONDS) -> None:
        """Write the calls noted, unless that was last done within so many seconds."""
        if self._lines and time.monotonic() > self._flushed_at + unless_within:
            with self._transaction() as file:
                for number in list(self._lines):
                    chain, x, (logp, by_products, _) = self._lines.pop(number)
                    line = number, chain, encode([x, logp, by_products])
                    file.execute("INSERT INTO journal VALUES (?, ?, ?)", line)
            self._flushed_at = time.monotonic()

    def save(self, chain: int, segment: Segment, spent: list[int], now: bool) -> None:
        """Save a chain's state and new draws if that is due, and drop the calls behind them."""
        pieces = self._pieces[chain]
        pieces += segment.pieces
        if not now and time.monotonic() < self._saved_at[chain] + SAVE_SECONDS:
            return
        began, state = time.monotonic(), encode(segment.progress)
        with self._transaction() as file:
            file.execute("REPLACE INTO states VALUES (?, ?)", (chain, state))
            if pieces:
                arrays = {key: np.concatenate([a[key] for _, a in pieces]) for key in pieces[0][1]}
                file.execute(
                    "REPLACE INTO draws VALUES (?, ?, ?)", (chain, pieces[0][0], encode(arrays))
                )
            written = [(number,) for number in spent if self._lines.pop(number, None) is None]
            file.executemany("DELETE FROM journal WHERE number = ?", written)
        pieces.clear()
        spent.clear()
        # A large warm-up takes a while to write, and is then saved less often.
        self._saved_at[chain] = time.monotonic() + 10 * SAVE_SECONDS * (time.monotonic() - began)

    def close(self) -> None:
        """Release the file."""
        with self._lock:
            self._opened.close()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, explained(self.path), self._file:
            self._file.execute("BEGIN EXCLUSIVE")
            yield self._file


def saved_segments(
    file: sqlite3.Connection, path: Path, settings: dict[str, Any]
) -> Iterator[tuple[int, Segment]]:
    """Yield each saved chain, with its state and draws. No query holds up a run for long."""
    states = file.execute("SELECT chain, npz FROM states WHERE chain >= 0 ORDER BY 1").fetchall()
    for chain, state in states:
        progress = decoded(state, path)
        yield chain, Segment(progress)
        first = settings["tune"] * settings["discard_tuned_samples"]
        while first < progress.done:
            query = "SELECT npz FROM draws WHERE chain = ? AND first = ?"
            if not (rows := file.execute(query, (chain, first)).fetchall()):
                raise damaged(path)
            arrays = decoded(rows[0][0], path)
            yield chain, Segment(progress, [(first, with_new_statistics(arrays, settings))])
            first += len(next(iter(arrays.values())))


def _plain(ticks: Any) -> np.ndarray:
    """Return coordinates as an array that needs no pickle: as text, unless numbers or dates."""
    array = pd.Index(ticks, tupleize_cols=False).to_numpy()
    return np.array(list(map(str, array)), str) if array.dtype.kind == "O" else array
