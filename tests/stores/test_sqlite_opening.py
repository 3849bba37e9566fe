"""Workers and a run that start together all find that the store has yet to be made."""

import sqlite3
from contextlib import closing

import pytest

from adaptor.errors import InputError
from adaptor.stores import sqlite


@pytest.fixture
def other():
    """It holds the lock that is taken to make the file."""
    with closing(sqlite3.connect("store.db", isolation_level=None)) as database:
        database.execute("BEGIN IMMEDIATE")
        yield database


def test_store_that_another_is_making_is_waited_for(other, connect, monkeypatch):
    attempts, usual = [], sqlite._connect

    def let_go_after_a_refusal(statement):
        attempts.extend([statement] if "journal_mode" in statement else [])
        if len(attempts) == 2:
            other.rollback()

    def traced(path):
        database = usual(path)
        database.set_trace_callback(let_go_after_a_refusal)
        return database

    monkeypatch.setattr(sqlite, "_connect", traced)
    monkeypatch.setattr(sqlite, "BUSY_SECONDS", 60)
    assert connect({"path": "store.db"}).send("s", "action") == 0
    assert len(attempts) == 2


@pytest.mark.usefixtures("other")
def test_lock_that_stays_is_named(connect, monkeypatch):
    monkeypatch.setattr(sqlite, "BUSY_SECONDS", 0.05)
    with pytest.raises(InputError, match="database is locked"):
        connect({"path": "store.db"})
