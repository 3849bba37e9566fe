"""The in-memory store, for notebooks, simulations and tests. It writes no file, and ends with the process."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import takewhile

from adaptor.core.events import Cursor, Events
from adaptor.errors import AdaptorError, ClaimHeldError
from adaptor.stores.base import PAGE, Checkpoint, Deleted, EventPage, EventsDeletedError, Store, require_origins
from adaptor.study import Study

_Row = tuple[bytes, str, str, float, str | None]
"""An event's body, tag, origin, time and rejection."""


@dataclass(slots=True)
class _StoredStudy:
    journal: list[str] = field(default_factory=list)
    actions: list[str] = field(default_factory=list)
    events: list[_Row] = field(default_factory=list)
    archive: dict[str, _Row] = field(default_factory=dict)
    cursor: Cursor = field(default_factory=dict)
    progress: str = ""
    deleted: Deleted = field(default_factory=Deleted)


# All instances share these, so that a later run, a report or another study's knowledge finds what a run stored.
_studies: defaultdict[str, _StoredStudy] = defaultdict(_StoredStudy)
_claims: set[str] = set()
_lock = threading.Lock()


class MemoryStore(Store):
    def __init__(self, study: Study, create: bool) -> None:
        pass

    @contextmanager
    def claim(self, study: str) -> Iterator[None]:
        with _lock:
            if study in _claims:
                raise ClaimHeldError(f"Another adaptor is running the study '{study}' in this process's memory.")
            _claims.add(study)
        try:
            yield
        finally:
            _claims.discard(study)

    def is_claimed(self, study: str) -> bool:
        return study in _claims

    def append(self, study: str, checkpoint: Checkpoint) -> None:
        rows = _rows(checkpoint.events, checkpoint.time, list(checkpoint.rejections))
        with _lock:
            stored = _studies[study]
            if (rows and checkpoint.first_event != stored.deleted.events + len(stored.events)) or (
                checkpoint.entries and checkpoint.first_entry != len(stored.journal)
            ):
                raise AdaptorError(f"A checkpoint of '{study}' does not begin where the stored study ends.")
            stored.events += rows
            stored.journal += checkpoint.entries
            stored.cursor = dict(checkpoint.cursor) or stored.cursor
            stored.progress = checkpoint.progress or stored.progress

    def send(self, study: str, action: str) -> int:
        with _lock:
            _studies[study].actions.append(action)
            return len(_studies[study].actions) - 1

    def archive(self, study: str, time: float, events: Events) -> None:
        require_origins(events)
        with _lock:
            for origin, row in zip(events.origins, _rows(events, time, [None] * len(events)), strict=True):
                _studies[study].archive.setdefault(origin, row)

    def journal(self, study: str, start: int = 0) -> list[str]:
        with _reading(study) as stored:
            return stored.journal[start:]

    def actions(self, study: str, start: int = 0) -> list[str]:
        with _reading(study) as stored:
            return stored.actions[start:]

    def cursor(self, study: str) -> Cursor:
        with _reading(study) as stored:
            return dict(stored.cursor)

    def progress(self, study: str) -> str:
        with _reading(study) as stored:
            return stored.progress

    def events(self, study: str, start: int = 0) -> Iterator[EventPage]:
        with _reading(study) as stored:
            if start < stored.deleted.events:
                raise EventsDeletedError(study, stored.deleted.events)
            return _pages(stored.events[start - stored.deleted.events :])

    def archived(self, study: str) -> Iterator[EventPage]:
        with _reading(study) as stored:
            return _pages(list(stored.archive.values()))

    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        with _reading(study) as stored:
            rows, deleted = (
                stored.events[max(start - stored.deleted.events, 0) :],
                max(stored.deleted.events - start, 0),
            )
        return deleted + len(rows), sum(row[-1] is not None for row in rows)

    def deleted(self, study: str) -> Deleted:
        with _reading(study) as stored:
            return stored.deleted

    def delete_events(self, study: str, position: int, time: float) -> bool:
        with _reading(study) as stored:
            unneeded = stored.events[: max(position - stored.deleted.events, 0)]
            count = len(list(takewhile(lambda row: row[3] < time, unneeded)))
            del stored.events[:count]
            stored.deleted = replace(stored.deleted, events=stored.deleted.events + count)
        return False

    def delete_archived(self, study: str, time: float) -> bool:
        with _reading(study) as stored:
            kept = {origin: row for origin, row in stored.archive.items() if row[3] >= time}
            stored.deleted = replace(stored.deleted, archived=stored.deleted.archived + len(stored.archive) - len(kept))
            stored.archive = kept
        return False

    def delete_study(self, study: str) -> None:
        with _lock:
            _studies.pop(study, None)

    def studies(self) -> list[str]:
        with _lock:
            return sorted(_studies)

    def close(self) -> None:
        pass


@contextmanager
def _reading(study: str) -> Iterator[_StoredStudy]:
    with _lock:
        yield _studies.get(study) or _StoredStudy()


def _rows(events: Events, time: float, rejections: list[str | None]) -> list[_Row]:
    origins = events.origins or [""] * len(events)
    return list(zip(events.bodies, events.tags, origins, [time] * len(events), rejections, strict=True))


def _pages(rows: list[_Row]) -> Iterator[EventPage]:
    for first in range(0, len(rows), PAGE):
        bodies, tags, origins, times, rejections = zip(*rows[first : first + PAGE], strict=True)
        yield EventPage(Events(list(bodies), list(tags), list(origins) if any(origins) else []), times, rejections)
