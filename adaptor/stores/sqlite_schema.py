"""The tables of an SQLite store."""

from dataclasses import dataclass

from adaptor.stores.base import FORMAT

APPLICATION_ID = int.from_bytes(b"adap")
PAGE_BYTES = 32_768
"""A page holds whole rows, so a larger one wastes less of itself. Every checkpoint writes at least one."""
POSITION_BITS = 40
"""An event's `id` is its study's id, followed by this many bits of its position."""
END = 1 << POSITION_BITS

# `events` must be a table with a rowid, whose rows may fill a page. In format 1 it was WITHOUT ROWID, where a row
# larger than a quarter of a page takes a whole overflow page more. One integer key also needs no separate index.
SCHEMA = f"""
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
    study INTEGER AS (id >> {POSITION_BITS}), position INTEGER AS (id & {END - 1}), time REAL NOT NULL,
    origin TEXT, tag TEXT NOT NULL, rejection TEXT, body BLOB NOT NULL, id INTEGER PRIMARY KEY
);
CREATE TABLE IF NOT EXISTS archive (
    study INTEGER NOT NULL, time REAL NOT NULL, origin TEXT NOT NULL, tag TEXT NOT NULL, body BLOB NOT NULL,
    UNIQUE (study, origin)
);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""

# These are added at the first deletion, also to a file of format 1. Without retention, a worker has no index to update.
DELETED_TABLE = """
CREATE TABLE IF NOT EXISTS deleted (
    study INTEGER PRIMARY KEY, events INTEGER NOT NULL DEFAULT 0, archived INTEGER NOT NULL DEFAULT 0
)
"""
ARCHIVE_INDEX = "CREATE INDEX IF NOT EXISTS archive_by_time ON archive (study, time)"


@dataclass(frozen=True, slots=True)
class EventsTable:
    """The SQL that depends on the table's key. A file keeps the key that it was created with."""

    columns: str
    """The key's columns."""
    values: str
    """Their values, for the study with the id ?1 and the event at position ?2 + {row}."""
    between: str
    """The condition for the events of the study with the id ?1, from position ?2 up to but not including ?3."""
    order: str


EVENTS = EventsTable(
    "id",
    f"(?1 << {POSITION_BITS}) + ?2 + {{row}}",
    f"id >= (?1 << {POSITION_BITS}) + ?2 AND id < (?1 << {POSITION_BITS}) + ?3",
    "id",
)
FORMAT_1_EVENTS = EventsTable(
    "study, position", "?1, ?2 + {row}", "study = ?1 AND position >= ?2 AND position < ?3", "position"
)
