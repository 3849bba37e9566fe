"""Counts a candidate's events that arrive after its trial has ended, as on a stream that lags.

They reach the journal with the next trial's end. So a resumed run reads again only the events since the last one.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from adaptor.loop.knowledge.journal import LateEvents
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.monitor.parser import FIRST_COST, PLAIN, ParsedEvents
from adaptor.loop.phases import Phase
from adaptor.stats.running import RunningSummary


class LateEventCounter:
    def __init__(self) -> None:
        self._trials: dict[int, dict[int, RunningSummary]] = defaultdict(lambda: defaultdict(RunningSummary))
        """By trial, and by the row of the events' values."""
        self._guardrails = 0

    @staticmethod
    def is_counting(state: StudyState) -> bool:
        search = state.current_search
        return bool(search.pooled and search.trials and (search.phase is Phase.SEARCH or search.open_trials))

    def add(self, batch: ParsedEvents, count: int, state: StudyState) -> None:
        """Looks at the batch's first `count` events."""
        if not self.is_counting(state):
            return
        tags = batch.tags[:count]
        sources = {tag: state.sources.get(tag) for tag in set(tags)}
        trial_of = {
            tag: source.trial
            for tag, source in sources.items()
            # An earlier round may have had other guardrails than those for which the events were read.
            if source and source.arm == "candidate" and source.trial and source.trial > state.earlier_trials
            if state.trials[source.trial - 1].ended
        }
        if not trial_of:
            return
        trials, self._guardrails = np.array([trial_of.get(tag, 0) for tag in tags]), len(state.study.guardrails)
        for trial in set(trial_of.values()):
            own = batch.values[:, :count][:, trials == trial]
            self._trials[trial][PLAIN].add(own[PLAIN, batch.measured[:count][trials == trial]])
            for row in range(FIRST_COST, len(own)):
                self._trials[trial][row].add(own[row, ~np.isnan(own[row])])

    @property
    def counted(self) -> tuple[LateEvents, ...]:
        return tuple(
            LateEvents(
                trial=trial,
                exposed=rows[PLAIN].summary,
                costs=tuple(rows[FIRST_COST + index].summary for index in range(self._guardrails)),
            )
            for trial, rows in sorted(self._trials.items())
        )
