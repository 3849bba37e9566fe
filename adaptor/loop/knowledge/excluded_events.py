"""Stored events that are valid, but do not represent their configuration. An export or a replay leaves them out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL


class ExcludedEvents:
    def __init__(self, state: StudyState) -> None:
        self._position = 0
        self._replayed_again = state.round.at.position if state.entries and state.round.offers else 0
        self._warmup: dict[str, int] = {}
        self._warm_from: dict[str, float] = {}
        for started in (trial.started for trial in state.trials):
            for (number, step), arm in product(enumerate(started.steps), (CONTROL, CANDIDATE)):
                tag = started.tag(number, arm)
                self._warmup[tag] = max(step.warmup, 1 if step.warmup_seconds else 0)
                if step.warmup_seconds:
                    self._warm_from[tag] = state.warmed_up.get((started.group, number), math.inf)

    def reasons(self, tags: Sequence[str]) -> list[str | None]:
        """Returns why each event is left out, or None. Pass the tags of all stored events, in order."""
        reasons: list[str | None] = []
        for position, tag in enumerate(tags, self._position):
            if position < self._replayed_again:
                reasons.append("it belongs to an earlier replay")
            elif self._warmup.get(tag):
                # The first event after a timed warm-up belongs to it too.
                self._warmup[tag] = max(self._warmup[tag] - 1, int(position < self._warm_from.get(tag, 0)))
                reasons.append("it is warm-up")
            else:
                reasons.append(None)
        self._position += len(tags)
        return reasons
