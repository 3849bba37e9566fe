"""A snapshot of a study's events, without duplicates, which can be read repeatedly while the study runs."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from adaptor.core.events import Events
from adaptor.errors import AdaptorError
from adaptor.loop.knowledge.excluded_events import ExcludedEvents
from adaptor.loop.monitor.parser import EventParser
from adaptor.stores.base import Deleted, EventPage, Store
from adaptor.stores.journal import read_journal
from adaptor.stores.retention import kept_pages
from adaptor.study import Study

BATCH = 5000


class EventSnapshot:
    """The loop's events are append-only, so their count fixes them. The archive is unordered, so it is copied."""

    def __init__(self, study: Study, store: Store) -> None:
        self._name, self._store = study.name, store
        # With an empty name, SQLite uses a temporary file that is deleted when the process ends.
        self._copy = sqlite3.connect("")
        try:
            with _translating_errors():
                archived = self._copy_archive()
                self._deleted = store.deleted(study.name)
                self._in_loop = store.count(study.name)[0]
                self._kept = self._in_loop - self._deleted.events
                archived -= self._drop_sampled() if archived else 0
            # Read the journal last, so that it has the tag of every event counted above.
            self.state = read_journal(store, study.name)
        except BaseException:
            self.close()
            raise
        self.study = self.state.study if self.state.entries else study
        self._archived = archived

    @property
    def size(self) -> int:
        """How many events the last reading had. A run's retention may delete more of them between two readings."""
        return self._kept + self._archived

    @property
    def deleted(self) -> Deleted:
        """The events that the last reading lacked."""
        return Deleted(self._in_loop - self._kept, self._deleted.archived)

    def pages(self) -> Iterator[tuple[int | None, EventPage]]:
        """Yields each page with its first position, which is None for archived events that the loop never read."""
        dropped = ExcludedEvents(self.state)
        for position, page in self._loop_pages():
            reasons = zip(page.rejections, dropped.reasons(page.events.tags), strict=True)
            yield position, EventPage(page.events, page.times, [rejected or excluded for rejected, excluded in reasons])
        if self._archived:
            yield from ((None, page) for page in self._archived_pages())

    def close(self) -> None:
        self._copy.close()

    def _archived_pages(self) -> Iterator[EventPage]:
        from adaptor.targets.base import own_tag

        parser, prefix = EventParser(self.study), f"{self.state.identity}."
        with _translating_errors():
            found = self._copy.execute("SELECT body, tag, origin, time FROM archive ORDER BY time, rowid")
            while rows := list(islice(found, BATCH)):
                bodies, tags, origins, times = zip(*rows, strict=True)
                events = Events(list(bodies), [own_tag(tag, prefix) for tag in tags], list(origins))
                yield EventPage(events, times, parser.read(events).rejections)

    def _loop_pages(self) -> Iterator[tuple[int, EventPage]]:
        kept = 0
        for position, page in kept_pages(self._store, self._name, self._in_loop):
            kept += len(page.events)
            yield position, page
        self._kept = kept

    def _copy_archive(self) -> int:
        self._copy.executescript(
            "CREATE TABLE archive (origin TEXT UNIQUE, time REAL, tag TEXT, body BLOB);"
            "CREATE INDEX by_time ON archive (time);"
        )
        for page in self._store.archived(self._name):
            rows = zip(page.events.origins, page.times, page.events.tags, page.events.bodies, strict=True)
            self._copy.executemany("INSERT OR IGNORE INTO archive VALUES (?, ?, ?, ?)", rows)
        return self._copy.total_changes

    def _drop_sampled(self) -> int:
        return sum(
            self._copy.executemany("DELETE FROM archive WHERE origin = ?", zip(page.events.origins)).rowcount
            for _, page in self._loop_pages()
        )


@contextmanager
def _translating_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise AdaptorError(
            f"Cannot keep a temporary copy of the archive: {error}. Set TMPDIR to a larger disk."
        ) from None
