"""Which raw events a study still needs, and reading those that retention has kept."""

from __future__ import annotations

from collections.abc import Iterator

from adaptor.errors import AdaptorError
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.stores.base import EventPage, EventsDeletedError, Store


def resume_position(state: StudyState) -> int:
    """The first event that a resume must read again: of an open trial, of a watch, or after the last entry.

    It never decreases as the journal grows, so an event before it is never needed again.
    """
    trials = (trial.started for search in state.searches for trial in search.open_trials)
    watches = (watching for search in state.searches if (watching := state.latest_in(search.situation).watching))
    return min([state.stamp.position, *(entry.at.position for entry in (*trials, *watches))])


def first_needed(state: StudyState) -> int:
    """The first event that must be kept. A search also counts the late events since its last trial ended."""
    ends = [trial.ended.at.position for trial in state.trials if trial.ended] if state.under_way else []
    return min(resume_position(state), max(ends, default=state.stamp.position))


def kept_pages(store: Store, name: str, stop: int) -> Iterator[tuple[int, EventPage]]:
    """Yields the events before `stop` that are not deleted, each page with its first position.

    A run may delete more meanwhile, so a page need not begin where the last one ended.
    """
    position = 0
    while position < stop:
        try:
            for page in store.events(name, position) if position else store.events(name):
                part = slice(stop - position)
                yield position, EventPage(page.events[part], page.times[part], page.rejections[part])
                position += len(page.events)
                if position >= stop:
                    return
            raise AdaptorError(f"Events of '{name}' were deleted from the store during the export.")
        except EventsDeletedError as error:
            position = error.first_kept
