"""The SQLite file that keeps a function's solves. See docs/record.md.

Each operation opens the file anew, so that forks, threads and other runs can all share it.
"""

import hashlib
import io
import itertools
import sqlite3
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

VERSION = 1
APPLICATION_ID = 0x50524253  # "PRBS"
BUSY_SECONDS = 60.0
KEY_BITS = 40  # of each input that identify a call, as two compilations may round it differently
_SCHEMA = (
    "CREATE TABLE solves (number INTEGER PRIMARY KEY, constants TEXT, call TEXT, npz BLOB)",
    "CREATE INDEX by_call ON solves (call)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)


class Solve(NamedTuple):
    """One call. `constants` is a digest of the arguments that are not among its `inputs`."""

    constants: str
    inputs: Sequence[np.ndarray]
    outputs: Sequence[np.ndarray]


class SolvesFile:
    """Rows are numbered from 1, and are never changed or removed."""

    def __init__(self, path: Any) -> None:
        try:
            self.path = Path(path).expanduser().absolute()
        except TypeError:
            raise TypeError(f"solves must be a file's path; got {path!r}.") from None

    def __len__(self) -> int:
        return next(self._select("coalesce(max(number), 0) FROM solves"), [0])[0]

    def append(self, solves: Iterable[Solve]) -> None:
        """Add all of some solves, or none."""
        rows = [(own.constants, _key(own.constants, own.inputs), _packed(own)) for own in solves]
        with self._opened() as file, file:
            file.execute("BEGIN IMMEDIATE")
            for statement in _SCHEMA if self._is_new(file) else ():
                file.execute(statement)
            file.executemany("INSERT INTO solves (constants, call, npz) VALUES (?, ?, ?)", rows)

    def find(self, constants: str, inputs: Sequence[np.ndarray]) -> Solve | None:
        """Return the first solve of a call, if there is one."""
        query = "constants, npz FROM solves WHERE call = ? ORDER BY number LIMIT 1"
        rows = list(self._select(query, _key(constants, inputs)))
        return self._unpacked(*rows[0]) if rows else None

    def numbers(self, constants: str = "%", data: dict[int, Any] | None = None) -> list[int]:
        """Return those of all rows, or of those with some constants and some fixed inputs."""
        parts = [_part_of_key(index, values) for index, values in sorted((data or {}).items())]
        query = "number FROM solves WHERE call LIKE ? ORDER BY +number"
        return [number for (number,) in self._select(query, f"{constants}/%{'%'.join(parts)}%")]

    def read(self, numbers: Iterable[int]) -> Iterator[Solve]:
        """Yield some rows."""
        for number in numbers:
            (row,) = self._select("constants, npz FROM solves WHERE number = ?", int(number))
            yield self._unpacked(*row)

    def _select(self, query: str, *values: Any) -> Iterator[Any]:
        if not self.path.exists():
            return iter(())
        with self._opened() as file:
            rows = [] if self._is_new(file) else file.execute(f"SELECT {query}", values).fetchall()
        return iter(rows)

    def _is_new(self, file: sqlite3.Connection) -> bool:
        """Return whether it is still empty, or refuse a file of another kind."""
        application, version, tables = file.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if not (application or tables) and self.path.stat().st_size % 512 == 0:
            return True
        if application != APPLICATION_ID:
            raise self._of_another_kind()
        if version > VERSION:
            raise ValueError(
                f"The solves in {self.path} have format version {version}, and the installed "
                f"pymc_rb reads up to {VERSION}. Upgrade pymc_rb."
            )
        return False

    def _of_another_kind(self) -> ValueError:
        return ValueError(
            f"{self.path} exists and is not a file of solves. Choose another path. If it is a "
            "table of runs, load it and pass its arrays to Solves(new_path).add."
        )

    def _damaged(self) -> ValueError:
        return ValueError(
            f"The file of solves {self.path} is damaged. If you copied it while a run was writing, "
            "copy it again. Otherwise choose another path."
        )

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, BUSY_SECONDS, isolation_level=None)) as file:
                yield file
        except sqlite3.Error as error:
            if error.sqlite_errorname == "SQLITE_NOTADB":
                raise self._of_another_kind() from None
            if error.sqlite_errorname.startswith("SQLITE_CORRUPT"):
                raise self._damaged() from None
            raise OSError(
                f"The file of solves {self.path} cannot be used ({error}). Check that its folder "
                "exists, is writable, has room and supports locks. Earlier solves are intact."
            ) from error

    def _unpacked(self, constants: str, npz: bytes) -> Solve:
        """No pickle is read, so the file can run no code."""
        try:
            with np.load(io.BytesIO(npz), allow_pickle=False) as arrays:
                inputs, outputs = (
                    [arrays[name] for name in arrays if name.startswith(kind)]
                    for kind in ("input", "output")
                )
        except (zipfile.BadZipFile, EOFError, ValueError):
            raise self._damaged() from None
        return Solve(constants, inputs, outputs)


def _packed(solve: Solve) -> bytes:
    named: dict[str, Any] = {f"input_{i}": values for i, values in enumerate(solve.inputs)}
    named |= {f"output_{i}": values for i, values in enumerate(solve.outputs)}
    np.savez(buffer := io.BytesIO(), **named)
    return buffer.getvalue()


def _key(constants: str, inputs: Sequence[np.ndarray]) -> str:
    return f"{constants}/{''.join(itertools.starmap(_part_of_key, enumerate(inputs)))}"


def _part_of_key(index: int, values: Any) -> str:
    digest = hashlib.sha256(repr(np.shape(values)).encode())
    for part in np.real(values), np.imag(values):
        fraction, exponent = np.frexp(np.asarray(part, np.float64))
        digest.update(np.ldexp(np.rint(fraction * 2**KEY_BITS), exponent - KEY_BITS).tobytes())
    return f"[{index}:{digest.hexdigest()[:24]}]"
