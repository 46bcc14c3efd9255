"""Opening a checkpoint's SQLite file, and saying what is wrong with one."""

import json
import sqlite3
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from pymc_rb.driver.checkpoint import codec

VERSION = 2
APPLICATION_ID = 0x50524243  # "PRBC"
BUSY_SECONDS = 60.0  # a reader and the run each hold the file only for one row or one save

_IN_USE = "Another run is using it: stop that, or choose another path."
_NO_LOCKS = (
    "Its file system does not support locks. Choose a path on a local disk, or have the file "
    "system mounted with locking, such as Lustre's flock option."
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


def decoded(data: bytes, path: Path) -> Any:
    """Return what a row holds."""
    try:
        return codec.decode(data)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, TypeError, ValueError):
        raise damaged(path) from None


def read_settings(file: sqlite3.Connection, path: Path) -> dict[str, Any] | None:
    """Return the run's settings, or None if the file is new."""
    application, version, tables = file.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if not (application or tables) and path.stat().st_size % 512 == 0:
        return None
    if application != APPLICATION_ID:
        raise ValueError(f"{path} exists and is not a checkpoint. Choose another path.")
    if version > VERSION:
        raise ValueError(
            f"The checkpoint {path} has format version {version}, and the installed pymc_rb reads "
            f"up to {VERSION}. Upgrade pymc_rb."
        )
    try:
        return json.loads(file.execute("SELECT settings FROM run").fetchone()[0])
    except (TypeError, ValueError):
        raise damaged(path) from None


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Keep other runs off a checkpoint. The lock is on another file, so that readers get in."""
    lock = Path(f"{path.resolve()}-lock")
    with explained(path):
        held = _locked(lock)
    try:
        yield
    finally:
        held.close()
        with suppress(OSError):
            lock.unlink()


@contextmanager
def explained(path: Path, action: str = "written") -> Iterator[None]:
    """Turn SQLite's errors into ones that name a cause and a remedy."""
    try:
        yield
    except sqlite3.Error as error:
        name = getattr(error, "sqlite_errorname", "")
        if name == "SQLITE_NOTADB":
            raise ValueError(
                f"{path} exists and is not a checkpoint. Choose another path."
            ) from None
        if name.startswith("SQLITE_CORRUPT"):
            raise damaged(path) from None
        remedy = _UNWRITABLE if action == "written" else "Check that you may read it."
        if name.startswith("SQLITE_BUSY") or name.endswith("LOCK"):
            # SQLite reports a file system without locks as busy, too.
            remedy = _IN_USE if _has_locks(path.parent) else _NO_LOCKS
        raise OSError(f"The checkpoint {path} cannot be {action} ({error}). {remedy}") from error


def _locked(path: Path) -> sqlite3.Connection:
    file = sqlite3.connect(path, timeout=0.5, isolation_level=None)
    try:
        file.execute("PRAGMA journal_mode = OFF")
        file.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error:
        file.close()
        raise
    return file


def _has_locks(folder: Path) -> bool:
    try:
        with tempfile.TemporaryDirectory(dir=folder) as own, closing(_locked(Path(own, "trial"))):
            return True
    except (sqlite3.Error, OSError) as error:
        return isinstance(error, OSError)  # a folder that we cannot write to shows nothing
