"""A group: trials that start together, divide each step's share between them, and have one control.

Each member keeps its own statistics and checks, and counts every event of the control. All members count a batch up to
the same event, the first at which any of them may decide something.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from adaptor.core.arrays import Mask
from adaptor.core.events import EventDemand
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.knowledge.tags import CANDIDATE
from adaptor.loop.monitor.parser import ParsedEvents
from adaptor.stats.inference.guardrails import LOOK_EVERY

EXPECTED_EVENTS = 30
"""The candidates after the first are checked once, when they should have had this many events between them."""
UNSERVED_EVENTS = 3
"""With no more than this, the system does not serve them. By chance that happens once in 2,000,000,000 groups."""
_OTHER, _CONTROL, _FIRST, _FURTHER = range(4)


class TrialGroup:
    def __init__(self, number: int, state: StudyState) -> None:
        self.number, self._state = number, state
        self.members: list[TrialStatistics] = []
        """The trials that are still open, in order."""
        self._counts = np.zeros(4, dtype=np.int64)
        self.is_unserved = False
        """Whether the last event showed that the system serves only the first candidate."""
        self.events_to_next_harm_look = 0
        """Not 0 if the last event was a look at `limits.harm`."""

    @property
    def waited_for(self) -> list[TrialStatistics]:
        """The members that still need events of this step."""
        return [each for each in self.members if each.missing(each.step, CANDIDATE)]

    @property
    def serves_only_the_first(self) -> bool:
        """Whether the control has had events, and the candidates after the first have had none."""
        return bool(self._counts[_CONTROL] and not self._counts[_FURTHER])

    def take(self, batch: ParsedEvents, late: bool = False) -> int:
        """Counts events up to the next that may lead to a decision, and returns how many it counted.

        `late` events arrive after the group's situation has ended, and count for guardrails and harm only.
        """
        of_tag = {tag: self._kind(tag) for tag in set(batch.tags)}
        kinds = np.array([of_tag[tag] for tag in batch.tags])
        looks = (
            _until(kinds == _CONTROL, self._control_events_at_check - int(self._counts[_CONTROL])),
            _until(kinds >= _FIRST, self._events_to_harm_look),
        )
        stop = min([self._end_of_step(batch, late), *filter(None, looks)])
        for member in self.members:
            stop = member.events_to_alarm(batch[:stop], late)
        batch = batch[:stop]
        for member in self.members:
            taken = member.take_late(batch) if late else member.take(batch, past_the_step=True)
            assert taken == stop
        self._counts += np.bincount(kinds[:stop], minlength=len(self._counts))
        self.is_unserved = stop == looks[0] and self._counts[_FURTHER] <= UNSERVED_EVENTS
        self.events_to_next_harm_look = self._events_to_harm_look if stop == looks[1] else 0
        return stop

    def demand(self, total: int) -> EventDemand:
        demands = {each.candidate_tag: each.demand(total) for each in self.waited_for}
        if not demands:
            return EventDemand(1, 1, min(total, 1))
        candidates = {tag: each.candidate for tag, each in demands.items()}
        total = min(total, self._events_to_harm_look or total)
        return replace(next(iter(demands.values())), candidate=min(candidates.values()), total=total, group=candidates)

    def _end_of_step(self, batch: ParsedEvents, late: bool) -> int:
        """The members leave a step together, once the last of them has its events."""
        if not (waited_for := self.waited_for):
            return 1  # The one that the others waited for was ended from outside, so any event ends the step.
        return len(batch) if late else max(each.events_to_end_of_step(batch) for each in waited_for)

    @property
    def _control_events_at_check(self) -> int:
        """A member that has ended gets no events, so the check of the others comes later. 0 if there are none."""
        share = sum(each.started.share_at(0) for each in self.members if each.started.trial != self.number)
        return math.ceil(round(EXPECTED_EVENTS / share, 6)) if share else 0

    @property
    def _events_to_harm_look(self) -> int:
        """In events of all the candidates, or 0 without a cap."""
        if self._state.run.harm is None:
            return 0
        count, gap = int(self._counts[_FIRST:].sum()), LOOK_EVERY
        # The harm on a percentile or a formula takes time in proportion to the sample, so its looks grow apart.
        while not self._state.study.objective.is_mean and count >= 20 * gap:
            gap *= 2
        return gap - count % gap

    def _kind(self, tag: str) -> int:
        """Members that have ended count too, so that a resumed run, which does not rebuild them, counts the same."""
        if self._state.group_of(tag) != self.number:
            return _OTHER
        source = self._state.sources[tag]
        return _CONTROL if source.arm == "control" else _FIRST if source.trial == self.number else _FURTHER


def _until(marked: Mask, count: int) -> int:
    """The number of events up to the marked one that is number `count`, or 0 if there is none."""
    places = np.flatnonzero(marked)
    return int(places[count - 1]) + 1 if 0 < count <= len(places) else 0
