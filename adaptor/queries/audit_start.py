"""Where an audit can begin once the oldest events are deleted."""

from __future__ import annotations

from collections.abc import Sequence

from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.stores.retention import resume_position


def entries_to_trust(entries: Sequence[journal.Entry], first_kept: int) -> int:
    """How many leading entries the audit must take as they are: up to the first from which a run could resume."""
    state = StudyState()
    restarted_at = None
    for entry in entries if first_kept else ():
        # The loop keeps two things outside the journal. Its timeout and situation tracker start anew at any entry but
        # `Elapsed`, and its count of failed trials at an accepted event. The audit can begin where both happen.
        position = state.stamp.position
        if restarted_at == position >= first_kept and _accepted(entry.at) > _accepted(state.stamp):
            # Under the first rules, the audit must itself count a trial's costs, from its first event on.
            earliest = position if state.run.rules == 1 else first_kept
            if resume_position(state) >= earliest:
                break
        state.apply(entry)
        if not isinstance(entry, journal.Elapsed):
            restarted_at = entry.at.position
    return state.entries


def _accepted(at: journal.Stamp) -> int:
    return at.position - at.rejected
