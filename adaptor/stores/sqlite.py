"""The embedded store: one SQLite file for any number of studies."""

from __future__ import annotations

import hashlib
import json
import math
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from itertools import chain, count, repeat, takewhile
from pathlib import Path
from time import monotonic, sleep
from typing import Any

from filelock import FileLock, Timeout

from adaptor.core.events import Cursor, Events
from adaptor.errors import AdaptorError, ClaimHeldError, InputError, UnavailableError
from adaptor.stores import sqlite_schema as schema
from adaptor.stores.base import FORMAT, PAGE, Checkpoint, Deleted, EventPage, EventsDeletedError, Store, require_origins
from adaptor.stores.sqlite_read_only import ReadOnlyFile, is_locked, may_write
from adaptor.study import Study
from adaptor.study.store import SqliteSettings

DEFAULT_PATH = Path(".adaptor") / "adaptor.db"
BUSY_SECONDS = 5
ROWS_PER_STATEMENT = 128
ROWS_PER_DELETION = 5_000
BYTES_PER_DELETION = 4_000_000
PAUSE_SECONDS = 0.02
LOG_BYTES = 16_000_000
"""The size of the write-ahead log at which SQLite moves it into the file."""

_EVENT = "CAST(body AS BLOB), tag, origin, time"
_OF_STUDY = "study = (SELECT id FROM studies WHERE name = ?)"
_FROM_NUMBER = f"{_OF_STUDY} AND number >= ? ORDER BY number"


class SqliteStore(Store):
    def __init__(self, study: Study, create: bool) -> None:
        assert isinstance(study.store, SqliteSettings)
        self._path = path = (study.resolve(study.store.path) if study.store.path else DEFAULT_PATH).absolute()
        self._is_durable: bool | None = None
        try:
            self._open(create)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"Cannot open the store {path}: {error}. Check store.path.") from None

    def _open(self, create: bool) -> None:
        if create:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        self._read_only = ReadOnlyFile(self._path) if self._path.exists() and not may_write(self._path) else None
        if create:
            self._require_write_rights()
        if self._read_only:
            self._database = self._read_only.connect(BUSY_SECONDS)
        else:
            self._database = _connect(self._path if create or self._path.exists() else ":memory:")
        try:
            if self._is_empty():
                if not create:
                    self._database.close()
                    self._database = _connect(":memory:")
                _create(self._database)
            has_id = self._database.execute("SELECT 1 FROM pragma_table_info('events') WHERE name = 'id'").fetchall()
            self._events = schema.EVENTS if has_id else schema.FORMAT_1_EVENTS
            self._database.execute(f"PRAGMA wal_autocheckpoint = {LOG_BYTES // self._pragma('page_size')}")
        except BaseException:
            self._database.close()
            raise

    def _is_empty(self) -> bool:
        owner, version, tables = self._database.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and owner != schema.APPLICATION_ID:
            raise InputError(f"{self._path} is another program's database. Set store.path to a new file.")
        if version > FORMAT:
            raise InputError(
                f"{self._path} has format {version}, and this adaptor reads up to {FORMAT}. Upgrade adaptor."
            )
        return not tables

    @contextmanager
    def claim(self, study: str) -> Iterator[None]:
        self._require_write_rights()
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
        if self._read_only:
            return is_locked(lock.lock_file)
        try:
            with lock.acquire(timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # another user's lock file
            return is_locked(lock.lock_file)

    def append(self, study: str, checkpoint: Checkpoint) -> None:
        # Journal entries must survive a power failure, because the system acts on them. Events can be read again.
        with self._transaction(study, durable=bool(checkpoint.entries)) as key:
            if checkpoint.entries:
                self._mark_format()
            _insert_events(self._database, self._events, key, checkpoint)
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
        table = self._events
        query = (
            f"SELECT {_EVENT}, position, rejection FROM events WHERE {table.between} ORDER BY {table.order} LIMIT ?4"
        )
        while True:
            rows = self._rows(query, self._key(study), start, schema.END, PAGE)
            # This is asked after the read, since a run may delete at any time.
            if (not rows or rows[0][4] != start) and (first_kept := self.deleted(study).events) > start:
                raise EventsDeletedError(study, first_kept)
            if not rows:
                return
            yield _page_of(rows)
            start = rows[-1][4] + 1

    def archived(self, study: str) -> Iterator[EventPage]:
        # The unary plus stops SQLite from using an index, with which it would sort all rows for every page.
        query = f"SELECT {_EVENT}, rowid, NULL FROM archive WHERE +{_OF_STUDY} AND rowid > ? ORDER BY rowid LIMIT ?"
        last = 0
        while rows := self._rows(query, study, last, PAGE):
            yield _page_of(rows)
            last = rows[-1][4]

    def count_archived(self, study: str) -> int:
        return int(self._rows(f"SELECT count(*) FROM archive WHERE {_OF_STUDY}", study)[0][0])

    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        query = f"SELECT count(*), count(rejection) FROM events WHERE {self._events.between}"
        with self._translating_errors(), self._database:
            self._database.execute("BEGIN")  # Both numbers must be of one moment.
            ((kept, rejected),) = self._rows(query, self._key(study), start, schema.END)
            return kept + max(self.deleted(study).events - start, 0), rejected

    def deleted(self, study: str) -> Deleted:
        if not self._rows("SELECT 1 FROM sqlite_schema WHERE name = 'deleted'"):
            return Deleted()
        rows = self._rows(f"SELECT events, archived FROM deleted WHERE {_OF_STUDY}", study)
        return Deleted(*rows[0]) if rows else Deleted()

    def delete_events(self, study: str, position: int, time: float) -> bool:
        table, key, first = self._events, self._key(study), self.deleted(study).events
        query = f"SELECT position, length(body), time FROM events WHERE {table.between} ORDER BY {table.order}"
        with self._translating_errors(), closing(self._database.execute(query, (key, first, position))) as rows:
            positions, has_more = _one_deletion(takewhile(lambda row: row[2] < time, rows))
        if positions:
            with self._deleting(study):
                self._database.execute(f"DELETE FROM events WHERE {table.between}", (key, first, positions[-1] + 1))
                self._database.execute("UPDATE deleted SET events = ? WHERE study = ?", (positions[-1] + 1, key))
        return has_more

    def delete_archived(self, study: str, time: float) -> bool:
        if not self._rows(f"SELECT 1 FROM archive WHERE {_OF_STUDY} LIMIT 1", study):
            return False
        with self._deleting(study) as key:
            if time < math.inf:
                self._database.execute(schema.ARCHIVE_INDEX)
            query = "SELECT rowid, length(body) FROM archive WHERE study = ? AND time < ?"
            with closing(self._database.execute(query, (key, time))) as rows:
                rowids, has_more = _one_deletion(rows)
            self._database.executemany("DELETE FROM archive WHERE rowid = ?", zip(rowids))
            self._database.execute("UPDATE deleted SET archived = archived + ? WHERE study = ?", (len(rowids), key))
        return has_more

    def delete_study(self, study: str) -> None:
        # Other studies may be running. SQLite keeps no queue of writers, so they need pauses to get their turn.
        while self.delete_events(study, schema.END, math.inf) or self.delete_archived(study, math.inf):
            sleep(PAUSE_SECONDS)
        with self._deleting(study) as key:
            for table in ("journal", "actions", "archive", "deleted"):
                self._database.execute(f"DELETE FROM {table} WHERE study = ?", (key,))
            self._database.execute("DELETE FROM studies WHERE id = ?", (key,))
        with self._translating_errors():
            pages = BYTES_PER_DELETION // self._pragma("page_size")
            for _ in range(0, self._pragma("freelist_count") if self._pragma("auto_vacuum") else 0, pages):
                self._database.executescript(f"PRAGMA incremental_vacuum({pages})")
                sleep(PAUSE_SECONDS)

    def studies(self) -> list[str]:
        return self._texts("SELECT name FROM studies ORDER BY name")

    def close(self) -> None:
        self._database.close()

    def _rows(self, query: str, *arguments: object) -> list[Any]:
        with self._translating_errors():
            return self._database.execute(query, arguments).fetchall()

    def _texts(self, query: str, *arguments: object) -> list[str]:
        return [str(text) for (text,) in self._rows(query, *arguments)]

    def _key(self, study: str) -> int:
        """The study's id. For an unknown study it is 0, which no row has."""
        rows = self._rows("SELECT id FROM studies WHERE name = ?", study)
        return int(rows[0][0]) if rows else 0

    def _pragma(self, name: str) -> int:
        return int(self._database.execute(f"PRAGMA {name}").fetchone()[0])

    def _mark_format(self) -> None:
        if self._pragma("user_version") < FORMAT:
            self._database.execute(f"PRAGMA user_version = {FORMAT}")

    def _require_write_rights(self) -> None:
        if self._read_only:
            raise InputError(
                f"This user may only read the store {self._path}. Changing it takes write rights to it and its folder."
            )

    @contextmanager
    def _deleting(self, study: str) -> Iterator[int]:
        """Runs a write transaction in which the study has a row in `deleted`, and yields the study's id."""
        with self._transaction(study, durable=False) as key:
            self._mark_format()  # A reader of format 1 would take the remaining events for all.
            self._database.execute(schema.DELETED_TABLE)
            self._database.execute("INSERT OR IGNORE INTO deleted (study) VALUES (?)", (key,))
            yield key

    @contextmanager
    def _transaction(self, study: str, durable: bool) -> Iterator[int]:
        """Runs a write transaction, and yields the study's id."""
        self._require_write_rights()
        database = self._database
        with self._translating_errors():
            if durable is not self._is_durable:
                database.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                self._is_durable = durable
            with database:
                database.execute("BEGIN IMMEDIATE")
                if not (key := self._key(study)):
                    database.execute("INSERT INTO studies (name) VALUES (?)", (study,))
                yield key or self._key(study)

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
        finally:
            if self._read_only:
                self._read_only.require_unchanged()


def _page_of(rows: list[Any]) -> EventPage:
    bodies, tags, origins, times, _, rejections = zip(*rows, strict=True)
    named = [origin or "" for origin in origins] if any(origins) else []
    return EventPage(Events(list(bodies), list(tags), named), times, rejections)


def _one_deletion(rows: Iterable[Any]) -> tuple[list[int], bool]:
    """Of rows that begin with a key and a size, returns the keys for one short transaction, and whether more follow."""
    keys: list[int] = []
    size = 0
    for row in rows:
        if len(keys) == ROWS_PER_DELETION or size >= BYTES_PER_DELETION:
            return keys, True
        keys.append(row[0])
        size += row[1]
    return keys, False


def _insert_events(database: sqlite3.Connection, table: schema.EventsTable, key: int, checkpoint: Checkpoint) -> None:
    """Inserts many rows per statement, and binds neither None nor bytes, which are slow. This halves the time."""
    events = checkpoint.events
    origins, rejections = events.origins or [""] * len(events), [each or "" for each in checkpoint.rejections]
    columns = origins, events.tags, rejections, list(map(bytearray, events.bodies))
    done = 0
    while done < len(events):
        rows = min(ROWS_PER_STATEMENT, 1 << (len(events) - done).bit_length() - 1)
        values = chain.from_iterable(column[done : done + rows] for column in columns)
        database.execute(_insert_statement(table, rows), [key, checkpoint.first_event + done, checkpoint.time, *values])
        done += rows


@cache
def _insert_statement(table: schema.EventsTable, rows: int) -> str:
    return f"INSERT INTO events ({table.columns}, time, origin, tag, rejection, body) VALUES " + ", ".join(
        f"({table.values.format(row=row)}, ?3, nullif(?{at}, ''), ?{at + rows}, nullif(?{at + 2 * rows}, ''),"
        f" ?{at + 3 * rows})"
        for row, at in enumerate(range(4, 4 + rows))
    )


def _create(database: sqlite3.Connection) -> None:
    """Retries, because when two processes create the file at once, SQLite fails one of them here without waiting."""
    database.execute(f"PRAGMA page_size = {schema.PAGE_BYTES}")
    deadline = monotonic() + BUSY_SECONDS
    while True:
        try:
            database.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or monotonic() > deadline:
                raise
        sleep(0.01)
    # With this, deleting a study can shrink the file. It takes effect at the VACUUM, which has nothing to copy yet.
    database.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM;")
    database.executescript(schema.SCHEMA)


def _connect(path: Path | str) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None)
