"""What the runner asks of a store. A store keeps documents and events; it does not look inside them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from adaptor.events import Events

FORMAT = 1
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


class Store(Protocol):
    def claim(self, study: str) -> AbstractContextManager[None]:
        """The sole right to add to a study. Raises AdaptorError if a living run has it."""

    def is_claimed(self, study: str) -> bool: ...

    def append(self, study: str, checkpoint: Checkpoint) -> None:
        """The entries are stored all or none, and never without the events before them."""

    def journal(self, study: str) -> list[str]: ...

    def events(self, study: str, start: int = 0) -> Iterator[Events]:
        """In order, from this position on, a page at a time."""

    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        """The events from this position on, and how many of them were rejected."""

    def studies(self) -> list[str]: ...

    def close(self) -> None: ...
