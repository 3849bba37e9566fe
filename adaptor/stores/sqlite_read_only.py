"""Reading an SQLite store without the right to write to it, or to its folder."""

from __future__ import annotations

import os
import sqlite3
from pathlib import Path

from adaptor.errors import UnavailableError


def may_write(path: Path) -> bool:
    """Whether this user may write the file, and the write-ahead log that SQLite keeps beside it."""
    return os.access(path, os.W_OK) and os.access(path.resolve().parent, os.W_OK)


class ReadOnlyFile:
    """Opens a store without creating a file.

    Even to read, SQLite creates a write-ahead log and its index, if no writer has them open. That fails in a read-only
    folder. In any other, it leaves files of this user behind, which lock the store's owner out.
    """

    def __init__(self, path: Path) -> None:
        self._path = path = path.resolve()
        self._log = Path(f"{path}-wal")
        self._has_log = self._log.exists()
        self._is_locked = self._has_log and Path(f"{path}-shm").exists()
        self._version = self._current_version()

    def connect(self, timeout: float) -> sqlite3.Connection:
        options = "" if self._is_locked else "&vfs=unix-none" if self._has_log else "&immutable=1"
        uri = f"{self._path.as_uri()}?mode=ro{options}"
        database = sqlite3.connect(uri, timeout=timeout, isolation_level=None, uri=True)
        if self._has_log and not self._is_locked:
            # A copy of a killed run's store may have the log alone. In this mode SQLite keeps the index in memory.
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
        return database

    def require_unchanged(self) -> None:
        """Call it after each read. Without the log's index there are no locks, so a new writer could corrupt a read."""
        if not self._is_locked and self._current_version() != self._version:
            raise UnavailableError(f"The store {self._path} changed while it was being read. Try again.")

    def _current_version(self) -> list[tuple[int, int]] | None:
        files = [self._path, self._log] if self._has_log else [self._path]
        try:
            return [(each.st_mtime_ns, each.st_size) for each in map(Path.stat, files)]
        except OSError:
            return None


def is_locked(lock_file: str) -> bool:
    """Whether a process holds the lock file. Unlike filelock, it needs only the right to read it."""
    try:
        import fcntl

        with Path(lock_file).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (OSError, ImportError) as error:
        return isinstance(error, BlockingIOError)
    return False
