"""What the runner asks of a store. A store keeps documents and events; it does not look inside them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

from adaptor.core.directive import TagMeaning
from adaptor.core.events import Cursor, Events
from adaptor.errors import AdaptorError

FORMAT = 2
"""Format 2 adds fields to the journal's entries. A store of format 1 is read as it is, and marked at its next entry."""
PAGE = 10_000


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """A batch of events, and the entries that it led to."""

    time: float
    first_event: int
    events: Events
    rejections: Sequence[str | None]
    first_entry: int
    entries: Sequence[str]
    cursor: Cursor = field(default_factory=dict)
    """Replaces the stored one, unless it is empty."""
    sources: Mapping[str, TagMeaning] = field(default_factory=dict)
    """What the tags stand for, for a store whose readers cannot look that up in the journal."""
    progress: str = ""
    """A document on the open trials, for viewers. It replaces the stored one, unless it is empty."""


@dataclass(frozen=True, slots=True)
class EventPage:
    events: Events
    times: Sequence[float]
    """When each event was stored."""
    rejections: Sequence[str | None]


class Store(Protocol):
    """Any call raises UnavailableError while the store is away."""

    def claim(self, study: str) -> AbstractContextManager[None]:
        """The sole right to add to a study. Waits out a dead run's; raises ClaimHeldError at a living one's."""

    def is_claimed(self, study: str) -> bool: ...

    def append(self, study: str, checkpoint: Checkpoint) -> None:
        """Readers see all of a checkpoint or none of it. After UnavailableError, give the same one again.

        Raises ClaimLostError if another run has taken the study over.
        """

    def journal(self, study: str, start: int = 0) -> list[str]: ...

    def cursor(self, study: str) -> Cursor: ...

    def progress(self, study: str) -> str: ...

    def send(self, study: str, action: str) -> int:
        """Leaves an operator's action for the loop, and returns its number, from 0. It needs no claim."""

    def actions(self, study: str, start: int = 0) -> list[str]: ...

    def events(self, study: str, start: int = 0) -> Iterator[EventPage]:
        """In order, from this position on."""

    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        """The events from this position on, and how many of them were rejected."""

    def archive(self, study: str, time: float, events: Events) -> None:
        """Keeps what a worker has read, once for each origin. It needs no claim."""

    def archived(self, study: str) -> Iterator[EventPage]:
        """What workers have kept, in no stated order and with no rejections."""

    def studies(self) -> list[str]: ...

    def close(self) -> None: ...


def require_origins(events: Events) -> None:
    if len(events.origins) != len(events) or not all(events.origins):
        raise AdaptorError("Only events with an origin can be archived.")
