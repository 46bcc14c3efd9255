"""Opening a checkpoint's SQLite file, and saying what is wrong with one."""

import json
import sqlite3
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import filelock

VERSION = 3
APPLICATION_ID = 0x50524243  # "PRBC"
BUSY_SECONDS = 60.0  # a reader and the run each hold the file only for one row or one save

_IN_USE = "Another run is using it: stop that, or choose another path."
_NO_LOCKS = (
    "Its folder must be writable, on a file system that supports locks. Choose a path on a local "
    "disk, or have the file system mounted with locking, such as Lustre's flock option."
)
_UNWRITABLE = (
    "Check that its folder exists, is writable and has room. What was saved before is intact, and "
    "the same call will continue from there."
)


def checked_path(path: Any) -> Path:
    """Return an absolute path."""
    try:
        return Path(path).expanduser().absolute()
    except TypeError:
        raise TypeError(f"checkpoint must be a file's path; got {path!r}.") from None


def uri_of(path: PurePath) -> str:
    """Return SQLite's URI for a path. It refuses a host, so a network share's goes in the path."""
    posix = path.as_posix()
    return "file://" + quote(posix if posix.startswith("/") else f"/{posix}", safe="/:")


def damaged(path: Path) -> ValueError:
    """Return the error for a checkpoint whose contents do not hold together."""
    return ValueError(
        f"The checkpoint {path} is damaged. A run that is killed while it saves leaves a file "
        f"{path.name}-journal, and is whole only with that beside it: if you copied or moved the "
        "checkpoint, bring both files again. Otherwise choose another path to start afresh."
    )


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Name the cause if a row cannot be read."""
    with explained(path, "read"):
        try:
            yield
        except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError):
            raise damaged(path) from None


def read_settings(file: sqlite3.Connection, path: Path) -> tuple[int, dict[str, Any] | None]:
    """Return the format's version, and the run's settings or None if the file is new."""
    application, version, tables = file.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if not (application or tables) and path.stat().st_size % 512 == 0:
        return VERSION, None
    if application != APPLICATION_ID:
        raise ValueError(f"{path} exists and is not a checkpoint. Choose another path.")
    if version > VERSION:
        raise ValueError(
            f"The checkpoint {path} has format version {version}, and the installed pymc_rb reads "
            f"up to {VERSION}. Upgrade pymc_rb."
        )
    with decoding(path):
        return version, json.loads(file.execute("SELECT settings FROM run").fetchone()[0])


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Keep other runs off a checkpoint. The lock is on another file, so that readers get in."""
    lock = filelock.FileLock(f"{path.resolve()}-lock", timeout=0.5)
    try:
        lock.acquire()
    except (NotImplementedError, OSError) as error:
        remedy = _IN_USE if isinstance(error, filelock.Timeout) else f"{_NO_LOCKS} ({error})"
        raise OSError(f"The checkpoint {path} cannot be locked. {remedy}") from error
    try:
        yield
    finally:
        # The file stays. If it were deleted, a run that had it open could lock the deleted file
        # while another locked a new one.
        lock.release()


@contextmanager
def explained(path: Path, action: str = "written") -> Iterator[None]:
    """Turn SQLite's errors into ones that name a cause and a remedy."""
    try:
        yield
    except sqlite3.Error as error:
        name = getattr(error, "sqlite_errorname", "")
        if name == "SQLITE_READONLY_ROLLBACK":  # which a reader can get round
            raise
        if name == "SQLITE_NOTADB":
            raise ValueError(
                f"{path} exists and is not a checkpoint. Choose another path."
            ) from None
        if name.startswith("SQLITE_CORRUPT"):
            raise damaged(path) from None
        remedy = _UNWRITABLE if action == "written" else "Check that you may read it."
        if name.startswith("SQLITE_BUSY") or name.endswith("LOCK"):
            remedy = _NO_LOCKS  # which SQLite reports as busy
        raise OSError(f"The checkpoint {path} cannot be {action} ({error}). {remedy}") from error
