"""Stored events that are valid, but do not represent their configuration. An export or a replay leaves them out."""

from __future__ import annotations

from collections.abc import Sequence

from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL, trial_tag


class ExcludedEvents:
    def __init__(self, state: StudyState) -> None:
        self._position = 0
        self._replayed_again = state.round.at.position if state.entries and state.round.offers else 0
        self._warmup = {
            trial_tag(trial.started.trial, number, arm): step.warmup
            for trial in state.trials
            for number, step in enumerate(trial.started.steps)
            for arm in (CONTROL, CANDIDATE)
        }

    def reasons(self, tags: Sequence[str]) -> list[str | None]:
        """Returns why each event is left out, or None. Pass the tags of all stored events, in order."""
        reasons: list[str | None] = []
        for position, tag in enumerate(tags, self._position):
            if position < self._replayed_again:
                reasons.append("it belongs to an earlier replay")
            elif self._warmup.get(tag):
                self._warmup[tag] -= 1
                reasons.append("it is warm-up")
            else:
                reasons.append(None)
        self._position += len(tags)
        return reasons
