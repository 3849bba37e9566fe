"""What a store has of each study."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from adaptor.core.formatting import counted
from adaptor.errors import AdaptorError, UnavailableError
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.stores.base import Deleted, Store
from adaptor.stores.journal import read_journal

RunState = Literal["running", "cut off", "stopped", "finished", "not started", "unreadable"]


@dataclass(frozen=True, slots=True)
class StoredStudy:
    name: str
    state: RunState
    trials: int
    promotions: int
    """How many situations have a promoted configuration as their baseline."""
    entries: int
    events: int
    """All that the loop has read, including the deleted ones."""
    deleted_events: int
    """Those of them that retention has deleted."""
    archived_events: int
    """What workers have stored, and retention has kept."""
    last_entry: datetime | None


@dataclass(frozen=True, slots=True)
class StoredStudies:
    studies: list[StoredStudy]


def list_studies(store: Store) -> StoredStudies:
    return StoredStudies([describe_study(store, name) for name in store.studies()])


def describe_study(store: Store, name: str) -> StoredStudy:
    # The claim is read first, since a run that ends normally writes its last entry before it releases the claim.
    is_claimed = store.is_claimed(name)
    try:
        state = read_journal(store, name)
        run_state = _run_state(state, is_claimed)
    except UnavailableError:
        raise
    except AdaptorError:  # One damaged journal must not hide the other studies.
        state, run_state = StudyState(), "unreadable"
    events = state.stamp.position + store.count(name, state.stamp.position)[0]
    last_entry = datetime.fromtimestamp(int(state.stamp.time), UTC) if state.entries else None
    counts = len(state.trials), len(state.promotions), state.entries, events, store.deleted(name).events
    return StoredStudy(name, run_state, *counts, store.count_archived(name), last_entry)


def deletion_notes(deleted: Deleted) -> list[str]:
    """The note for a result whose study no longer has all of its raw events, or no note."""
    if deleted == Deleted():
        return []
    return [f"{deletion_text(deleted)} The figures here come from the journal, which still counts them."]


def deletion_text(deleted: Deleted) -> str:
    parts = [f"the first {counted(deleted.events, 'raw event')}"] if deleted.events else []
    parts += [f"{counted(deleted.archived, 'event')} that workers had archived"] if deleted.archived else []
    return f"Retention (store.keep_days) has deleted {', and '.join(parts)}."


def _run_state(state: StudyState, is_claimed: bool) -> RunState:
    if not state.entries:
        return "not started"
    if state.run_end is None:
        return "running" if is_claimed else "cut off"
    return "finished" if state.current_search.verdict else "stopped"
