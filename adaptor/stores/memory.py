"""The in-memory store, for notebooks, simulations and tests. It writes no file, and ends with the process."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from adaptor.core.events import Cursor, Events
from adaptor.errors import AdaptorError, ClaimHeldError
from adaptor.stores.base import PAGE, Checkpoint, EventPage, Store, require_origins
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
            if (rows and checkpoint.first_event != len(stored.events)) or (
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
            return _pages(stored.events[start:])

    def archived(self, study: str) -> Iterator[EventPage]:
        with _reading(study) as stored:
            return _pages(list(stored.archive.values()))

    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        with _reading(study) as stored:
            rows = stored.events[start:]
        return len(rows), sum(row[-1] is not None for row in rows)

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
