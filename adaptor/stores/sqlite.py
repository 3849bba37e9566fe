"""The embedded store: one SQLite file for any number of studies."""

from __future__ import annotations

import hashlib
import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import chain, count, repeat
from pathlib import Path
from time import monotonic, sleep

from filelock import FileLock, Timeout

from adaptor.core.events import Cursor, Events
from adaptor.errors import AdaptorError, ClaimHeldError, InputError, UnavailableError
from adaptor.stores.base import FORMAT, PAGE, Checkpoint, EventPage, Store, require_origins
from adaptor.study import Study
from adaptor.study.store import SqliteSettings

DEFAULT_PATH = Path(".adaptor") / "adaptor.db"
APPLICATION_ID = int.from_bytes(b"adap")
BUSY_SECONDS = 5
ROWS_PER_STATEMENT = 128

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS studies (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, cursor TEXT NOT NULL DEFAULT '{{}}',
    progress TEXT NOT NULL DEFAULT ''
);
CREATE TABLE IF NOT EXISTS journal (
    study INTEGER NOT NULL, number INTEGER NOT NULL, entry TEXT NOT NULL,
    PRIMARY KEY (study, number)
);
CREATE TABLE IF NOT EXISTS actions (
    study INTEGER NOT NULL, number INTEGER NOT NULL, action TEXT NOT NULL,
    PRIMARY KEY (study, number)
);
CREATE TABLE IF NOT EXISTS events (
    study INTEGER NOT NULL, position INTEGER NOT NULL, time REAL NOT NULL,
    origin TEXT, tag TEXT NOT NULL, rejection TEXT, body BLOB NOT NULL,
    PRIMARY KEY (study, position)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS archive (
    study INTEGER NOT NULL, time REAL NOT NULL, origin TEXT NOT NULL, tag TEXT NOT NULL, body BLOB NOT NULL,
    UNIQUE (study, origin)
);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_OF_STUDY = "study = (SELECT id FROM studies WHERE name = ?)"
_FROM_NUMBER = f"{_OF_STUDY} AND number >= ? ORDER BY number"


class SqliteStore(Store):
    def __init__(self, study: Study, create: bool) -> None:
        assert isinstance(study.store, SqliteSettings)
        self._path = path = (study.resolve(study.store.path) if study.store.path else DEFAULT_PATH).absolute()
        try:
            self._open(create)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"Cannot open the store {path}: {error}. Check store.path.") from None

    def _open(self, create: bool) -> None:
        if create:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        self._database = _connect(self._path if create or self._path.exists() else ":memory:")
        try:
            if self._is_empty():
                if not create:
                    self._database.close()
                    self._database = _connect(":memory:")
                self._database.execute("PRAGMA page_size = 16384")
                _switch_to_wal(self._database)
                self._database.executescript(_SCHEMA)
        except BaseException:
            self._database.close()
            raise

    def _is_empty(self) -> bool:
        owner, version, tables = self._database.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and owner != APPLICATION_ID:
            raise InputError(f"{self._path} is another program's database. Set store.path to a new file.")
        if version > FORMAT:
            raise InputError(
                f"{self._path} has format {version}, and this adaptor reads up to {FORMAT}. Upgrade adaptor."
            )
        return not tables

    @contextmanager
    def claim(self, study: str) -> Iterator[None]:
        # The operating system releases a dead process's lock at once, so a restart does not have to wait.
        lock = self._lock(study)
        try:
            lock.acquire(timeout=1)
        except Timeout:
            raise ClaimHeldError(f"Another adaptor is running the study '{study}' in {self._path}.") from None
        try:
            yield
        finally:
            lock.release()

    def is_claimed(self, study: str) -> bool:
        lock = self._lock(study)
        if not Path(lock.lock_file).exists():
            return False
        try:
            with lock.acquire(timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # a reader without write permission in this folder
            return False

    def append(self, study: str, checkpoint: Checkpoint) -> None:
        # Journal entries must survive a power failure, because the system acts on them. Events can be read again.
        with self._transaction(study, durable=bool(checkpoint.entries)) as key:
            if checkpoint.entries and self._database.execute("PRAGMA user_version").fetchone()[0] < FORMAT:
                self._database.execute(f"PRAGMA user_version = {FORMAT}")
            _insert_events(self._database, key, checkpoint)
            self._database.executemany(
                "INSERT INTO journal VALUES (?, ?, ?)",
                zip(repeat(key), count(checkpoint.first_entry), checkpoint.entries),
            )
            if checkpoint.cursor:
                cursor = json.dumps(checkpoint.cursor)
                self._database.execute("UPDATE studies SET cursor = ? WHERE id = ?", (cursor, key))
            if checkpoint.progress:
                self._database.execute("UPDATE studies SET progress = ? WHERE id = ?", (checkpoint.progress, key))

    def send(self, study: str, action: str) -> int:
        with self._transaction(study, durable=True) as key:
            number: int = self._database.execute("SELECT count(*) FROM actions WHERE study = ?", (key,)).fetchone()[0]
            self._database.execute("INSERT INTO actions VALUES (?, ?, ?)", (key, number, action))
        return number

    def actions(self, study: str, start: int = 0) -> list[str]:
        return self._texts(f"SELECT action FROM actions WHERE {_FROM_NUMBER}", study, start)

    def archive(self, study: str, time: float, events: Events) -> None:
        require_origins(events)
        with self._transaction(study, durable=True) as key:
            self._database.executemany(
                "INSERT OR IGNORE INTO archive VALUES (?, ?, ?, ?, ?)",
                zip(repeat(key), repeat(time), events.origins, events.tags, events.bodies),
            )

    def journal(self, study: str, start: int = 0) -> list[str]:
        return self._texts(f"SELECT entry FROM journal WHERE {_FROM_NUMBER}", study, start)

    def cursor(self, study: str) -> Cursor:
        return dict(json.loads("".join(self._texts("SELECT cursor FROM studies WHERE name = ?", study)) or "{}"))

    def progress(self, study: str) -> str:
        return "".join(self._texts("SELECT progress FROM studies WHERE name = ?", study))

    def events(self, study: str, start: int = 0) -> Iterator[EventPage]:
        return self._pages(f"position, rejection FROM events WHERE {_OF_STUDY}", "position", study, start)

    def archived(self, study: str) -> Iterator[EventPage]:
        # The unary plus stops SQLite from using the index on origins, which would sort all rows for every page.
        return self._pages(f"rowid, NULL FROM archive WHERE +{_OF_STUDY}", "rowid", study, 0)

    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        query = f"SELECT count(*), count(rejection) FROM events WHERE {_OF_STUDY} AND position >= ?"
        with self._translating_errors():
            events, rejected = self._database.execute(query, (study, start)).fetchone()
        return events, rejected

    def studies(self) -> list[str]:
        return self._texts("SELECT name FROM studies ORDER BY name")

    def close(self) -> None:
        self._database.close()

    def _texts(self, query: str, *arguments: object) -> list[str]:
        with self._translating_errors():
            return [str(text) for (text,) in self._database.execute(query, arguments)]

    def _pages(self, selection: str, order: str, study: str, start: int) -> Iterator[EventPage]:
        query = f"SELECT CAST(body AS BLOB), tag, origin, time, {selection} AND {order} >= ? ORDER BY {order} LIMIT ?"
        with self._translating_errors():
            while rows := self._database.execute(query, (study, start, PAGE)).fetchall():
                bodies, tags, origins, times, positions, rejections = zip(*rows, strict=True)
                named = [origin or "" for origin in origins] if any(origins) else []
                yield EventPage(Events(list(bodies), list(tags), named), times, rejections)
                start = positions[-1] + 1

    @contextmanager
    def _transaction(self, study: str, durable: bool) -> Iterator[int]:
        """Runs a write transaction, and yields the study's id."""
        database = self._database
        with self._translating_errors():
            database.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            with database:
                database.execute("BEGIN IMMEDIATE")
                database.execute("INSERT OR IGNORE INTO studies (name) VALUES (?)", (study,))
                yield database.execute("SELECT id FROM studies WHERE name = ?", (study,)).fetchone()[0]

    def _lock(self, study: str) -> FileLock:
        path = self._path.resolve()
        return FileLock(path.with_name(f"{path.name}-{hashlib.sha256(study.encode()).hexdigest()[:16]}.lock"))

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            transient = getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL)
            error_class = UnavailableError if transient else AdaptorError
            raise error_class(f"The store {self._path} failed: {error}.") from None


def _insert_events(database: sqlite3.Connection, key: int, checkpoint: Checkpoint) -> None:
    """Inserts many rows per statement, and binds neither None nor bytes, which are slow. This halves the time."""
    events = checkpoint.events
    origins, rejections = events.origins or [""] * len(events), [each or "" for each in checkpoint.rejections]
    columns = origins, events.tags, rejections, list(map(bytearray, events.bodies))
    done = 0
    while done < len(events):
        rows = min(ROWS_PER_STATEMENT, 1 << (len(events) - done).bit_length() - 1)
        values = chain.from_iterable(column[done : done + rows] for column in columns)
        database.execute(_insert_statement(rows), [key, checkpoint.first_event + done, checkpoint.time, *values])
        done += rows


@cache
def _insert_statement(rows: int) -> str:
    return "INSERT INTO events VALUES " + ", ".join(
        f"(?1, ?2 + {row}, ?3, nullif(?{at}, ''), ?{at + rows}, nullif(?{at + 2 * rows}, ''), ?{at + 3 * rows})"
        for row, at in enumerate(range(4, 4 + rows))
    )


def _switch_to_wal(database: sqlite3.Connection) -> None:
    """Retries, because when two processes create the file at once, SQLite fails one of them here without waiting."""
    deadline = monotonic() + BUSY_SECONDS
    while True:
        try:
            database.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or monotonic() > deadline:
                raise
        sleep(0.01)


def _connect(path: Path | str) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None)
