"""The interface of a store. A store keeps journal entries and events without interpreting them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from adaptor.core.directive import TagMeaning
from adaptor.core.events import Cursor, Events
from adaptor.errors import AdaptorError, InputError
from adaptor.study import Study

FORMAT = 2
"""Format 2 adds fields to journal entries. A format-1 store is read as it is, and marked before it gets a new entry."""
PAGE = 10_000


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """A batch of events and the journal entries that it led to, which are stored atomically."""

    time: float
    """In seconds since 1970."""
    first_event: int
    """The position of the first event, which equals the number of events that are already stored."""
    events: Events
    rejections: Sequence[str | None]
    """For each event, the reason why it is invalid, or None."""
    first_entry: int
    """The number of the first entry, which equals the number of entries that are already stored."""
    entries: Sequence[str]
    cursor: Cursor = field(default_factory=dict)
    """The event source's position after this batch. It replaces the stored cursor, unless it is empty."""
    sources: Mapping[str, TagMeaning] = field(default_factory=dict)
    """The trial, arm and configuration of each tag, for a store that is also queried directly, as by Kibana."""
    progress: str = ""
    """JSON about the open trials, for the dashboard. It replaces the stored progress, unless it is empty."""


@dataclass(frozen=True, slots=True)
class EventPage:
    """Some stored events, with their bodies, tags and origins exactly as they were appended."""

    events: Events
    times: Sequence[float]
    """When each event was stored, in seconds since 1970."""
    rejections: Sequence[str | None]


@dataclass(frozen=True, slots=True)
class Deleted:
    """The raw events of a study that were deleted on request. The journal is never shortened."""

    events: int = 0
    """How many appended events are deleted. They are the oldest, so this is also the first position that is kept."""
    archived: int = 0
    """How many archived events are deleted."""


class EventsDeletedError(AdaptorError):
    """A reader asked for events that were deleted, before it began or while it was reading."""

    def __init__(self, study: str, first_kept: int) -> None:
        super().__init__(
            f"The events of '{study}' before position {first_kept:,} were deleted by store.keep_days. "
            "adaptor export writes the rest to a file, which can be replayed."
        )
        self.first_kept = first_kept


class Store(ABC):
    """The base class of all stores. One store holds any number of studies, each under its name.

    To add a store, extend this class and name it in the entry-point group `adaptor.stores`. The entry point's name is
    then a value of `store.type`.

    A run opens the store, enters `claim`, reads `journal`, `events` and `cursor` to resume, and then calls `append` and
    `actions` repeatedly. Finally it leaves the claim and calls `close`. Other processes open the same store meanwhile,
    to read, to `send` or to `archive`. Only `append`, `delete_events` and `delete_study` need the claim.

    The methods' `study` is a study's name, and an unknown study reads as empty. Events, entries and actions are each
    numbered from 0 without gaps, and `start` is the first number to return. During an outage, any method raises
    UnavailableError, and the caller may repeat the call.

    Deleting is optional. A store that can delete overrides `deleted` and the three `delete_` methods, and never deletes
    anything unless one of those is called.
    """

    @abstractmethod
    def __init__(self, study: Study, create: bool) -> None:
        """Opens the store that `study.store` describes, or raises InputError that names the wrong key.

        A store from another package reads its keys with `study.store.validated(Model)`, and resolves a path with
        `study.resolve`. With `create` false, opening must change nothing, and a missing store reads as empty.
        """

    @abstractmethod
    def claim(self, study: str) -> AbstractContextManager[None]:
        """Returns a context manager that holds the exclusive right to append to the study, across processes.

        Entering it raises ClaimHeldError if a live run holds the claim. The claim of a run that died must lapse by
        itself, and entering waits for that.
        """

    @abstractmethod
    def is_claimed(self, study: str) -> bool:
        """Whether a live run holds the claim."""

    @abstractmethod
    def append(self, study: str, checkpoint: Checkpoint) -> None:
        """Stores a checkpoint atomically: readers see all of it or none of it, even after a crash.

        The caller holds the claim. Journal entries must be durable on return, because their directive is sent next.
        After UnavailableError the caller passes the same checkpoint again, and it must be stored only once. Raises
        ClaimLostError, and commits nothing, if another run has taken over the study.
        """

    @abstractmethod
    def journal(self, study: str, start: int = 0) -> list[str]:
        """Returns the journal entries in order, as the JSON texts that were appended."""

    @abstractmethod
    def cursor(self, study: str) -> Cursor:
        """Returns the last non-empty cursor that was appended, or an empty one."""

    @abstractmethod
    def progress(self, study: str) -> str:
        """Returns the last non-empty progress that was appended, or an empty string."""

    @abstractmethod
    def send(self, study: str, action: str) -> int:
        """Queues an operator's action (JSON) for the loop, and returns its number, which no other sender gets."""

    @abstractmethod
    def actions(self, study: str, start: int = 0) -> list[str]:
        """Returns the actions that were sent, in order. Reading does not remove them."""

    @abstractmethod
    def events(self, study: str, start: int = 0) -> Iterator[EventPage]:
        """Yields the appended events in order, in pages of any size. Invalid events are included.

        It never skips a deleted event: when the next one to yield is deleted, it raises EventsDeletedError. To read
        what is kept, start at `deleted(study).events`.
        """

    @abstractmethod
    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        """Returns the number of events from `start` on, and how many of those were rejected as invalid.

        The first number includes deleted events, so that `count(study)[0]` is always the next event's position. The
        second covers only the events that are kept.
        """

    @abstractmethod
    def archive(self, study: str, time: float, events: Events) -> None:
        """Durably stores events that a worker read at `time` (seconds since 1970), apart from the appended events.

        Every event must have an origin (see `require_origins`). An origin that is already archived is skipped.
        """

    @abstractmethod
    def archived(self, study: str) -> Iterator[EventPage]:
        """Yields the archived events that are kept, in any order. Their rejections are all None."""

    def count_archived(self, study: str) -> int:
        """The number of archived events that are kept. Override it if the store can count without reading them."""
        return sum(len(page.events) for page in self.archived(study))

    @abstractmethod
    def studies(self) -> list[str]:
        """Returns the sorted names of the studies in the store, including those whose events are all deleted."""

    def deleted(self, study: str) -> Deleted:
        """Returns which raw events were deleted. It tells them from lost ones, so it is stored before they go."""
        return Deleted()

    def delete_events(self, study: str, position: int, time: float) -> bool:
        """Deletes the oldest appended events, up to the first that is at `position` or was stored at `time` or later.

        The caller holds the claim, and calls this between two appends, so a call must take no longer than a large
        append. It returns True if another call would delete more at once. A store may keep more than it is asked to,
        such as an index that also has newer events, but never less. The other events keep their positions.
        """
        raise self._cannot_delete()

    def delete_archived(self, study: str, time: float) -> bool:
        """Deletes archived events that were stored before `time`, with the limits and the result of `delete_events`.

        It needs no claim: the run and every worker may call it at once. A deleted origin may be archived again.
        """
        raise self._cannot_delete()

    def delete_study(self, study: str) -> None:
        """Deletes all that the store has of the study, which then reads as unknown and can start again from nothing.

        The caller holds the claim, and only leaves it afterwards. If the call is cut short, `studies` must still list
        the study, and a second call finishes the work. No other study is touched.
        """
        raise self._cannot_delete()

    @abstractmethod
    def close(self) -> None:
        """Releases connections and files. No other call follows."""

    def _cannot_delete(self) -> InputError:
        return InputError(f"store.type: this store ({type(self).__name__}) cannot delete. Use its own tools for that.")


def require_origins(events: Events) -> None:
    if len(events.origins) != len(events) or not all(events.origins):
        raise AdaptorError("Only events with an origin can be archived.")
