"""A run on disk: an SQLite file, whose transactions survive a kill. See docs/record.md.

It holds the draws, each chain's latest state, and a journal of the slow calls made since.
"""

import itertools
import json
import os
import shutil
import sqlite3
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pymc_rb.driver.codec import decode, encode
from pymc_rb.driver.job import Segment
from pymc_rb.driver.ledger import Evaluation
from pymc_rb.model.outputs import Arrays

VERSION = 1
APPLICATION_ID = 0x50524243  # "PRBC"
SAVE_SECONDS = 1.0

_TABLES = (
    "run (settings TEXT)",
    "states (chain INTEGER PRIMARY KEY, npz BLOB)",
    "draws (chain INTEGER, first INTEGER, npz BLOB, PRIMARY KEY (chain, first))",
    "journal (number INTEGER PRIMARY KEY, chain INTEGER, npz BLOB)",
)


class Checkpoint:
    """An open checkpoint. Nothing is written before `begin`. Any failure to write is an OSError."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path; got {path!r}.")
        self.path, self._lock = Path(path).expanduser().absolute(), threading.RLock()
        self._lines: dict[int, tuple[int, np.ndarray, Evaluation]] = {}
        self._pieces: dict[int, list[tuple[int, Arrays]]] = defaultdict(list)
        self._saved_at: dict[int, float] = defaultdict(float)
        self._flushed_at = 0.0
        with self._explained():
            self._file = sqlite3.connect(
                self.path, 1.0, isolation_level=None, check_same_thread=False
            )
        try:
            with self._explained():
                self.settings = self._read_settings()
        except Exception:
            self.close()
            raise

    def begin(self, settings: dict[str, Any], bytes_to_come: int) -> None:
        """Claim the file for a run, and make sure now that it can be written."""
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
                file.execute("INSERT INTO run VALUES (?)", [json.dumps(settings)])
            (last,) = file.execute("SELECT coalesce(max(number), 0) FROM journal").fetchone()
        self._numbers = itertools.count(last + 1)

    def segments(self) -> Iterator[tuple[int, Segment]]:
        """Yield each saved chain, with its state and draws."""
        for chain, state in self._select("chain, npz FROM states"):
            progress = decode(state)
            yield chain, Segment(progress)
            for first, arrays in self._select("first, npz FROM draws WHERE chain = ?", chain):
                yield chain, Segment(progress, [(first, decode(arrays))])

    def journal(self, chain: int) -> Iterator[tuple[int, np.ndarray, Evaluation]]:
        """Yield the calls that a chain had paid for since its state was saved."""
        for number, line in self._select("number, npz FROM journal WHERE chain = ?", chain):
            x, logp, by_products = decode(line)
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
        state = encode(segment.progress)
        with self._transaction() as file:
            file.execute("REPLACE INTO states VALUES (?, ?)", (chain, state))
            if pieces:
                arrays = {key: np.concatenate([a[key] for _, a in pieces]) for key in pieces[0][1]}
                file.execute(
                    "INSERT INTO draws VALUES (?, ?, ?)", (chain, pieces[0][0], encode(arrays))
                )
            written = [(number,) for number in spent if self._lines.pop(number, None) is None]
            file.executemany("DELETE FROM journal WHERE number = ?", written)
        pieces.clear()
        spent.clear()
        self._saved_at[chain] = time.monotonic()

    def close(self) -> None:
        """Release the file."""
        with self._lock:
            self._file.close()

    def _read_settings(self) -> dict[str, Any] | None:
        self._file.execute("PRAGMA locking_mode = EXCLUSIVE")  # two runs must not share the file
        application, version, tables = (
            self._file.execute(query).fetchone()[0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if not (application or tables) and self.path.stat().st_size % 512 == 0:
            return None
        if application != APPLICATION_ID:
            raise ValueError(f"{self.path} exists and is not a checkpoint. Choose another path.")
        if version > VERSION:
            raise ValueError(
                f"The checkpoint {self.path} has format version {version}, and the installed "
                f"pymc_rb reads up to {VERSION}. Upgrade pymc_rb."
            )
        return json.loads(self._file.execute("SELECT settings FROM run").fetchone()[0])

    def _select(self, query: str, *values: Any) -> Iterator[Any]:
        if self.settings is not None:
            with self._explained():
                yield from self._file.execute(f"SELECT {query} ORDER BY 1", values)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explained(), self._file:
            self._file.execute("BEGIN EXCLUSIVE")
            yield self._file

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            if name in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                problem = "is not a checkpoint" if name == "SQLITE_NOTADB" else "is damaged"
                raise ValueError(
                    f"{self.path} exists and {problem}. Choose another path."
                ) from None
            remedy = (
                "Another run is using it: stop that, or choose another path."
                if name == "SQLITE_BUSY"
                else "Check that its folder exists, is writable and has room. What was saved "
                "before is intact, and the same call will continue from there."
            )
            raise OSError(
                f"The checkpoint {self.path} cannot be written ({error}). {remedy}"
            ) from error
