"""Counts an arm's events that cannot be scored. Too many in a row end a trial that would otherwise never end."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Integers, Mask
from adaptor.loop.monitor.parser import ParsedEvents
from adaptor.loop.monitor.situation_tracker import EVENTS_TO_CHANGE_NEAR_EDGE
from adaptor.loop.monitor.streaks import streaks
from adaptor.study import Study

# By then a change of situation would have been detected, so the arm itself moves its events to another situation.
MAX_OTHER_SITUATION_STREAK = 2 * EVENTS_TO_CHANGE_NEAR_EDGE


def invalid_event_limit(study: Study) -> int:
    return min(100, 10 * study.trial_samples)


class InvalidEvents:
    def __init__(self, study: Study) -> None:
        self._limits = invalid_event_limit(study), MAX_OTHER_SITUATION_STREAK
        self._streaks = [0, 0]
        self.count = 0
        self.why = ""

    @property
    def events_to_limit(self) -> int:
        return min(limit - streak for limit, streak in zip(self._limits, self._streaks, strict=True))

    @property
    def description(self) -> str:
        return f"{max(self._streaks)} events in a row could not be scored: {self.why}"

    def events_until_limit(self, batch: ParsedEvents, own: Mask, here: Mask) -> int:
        if (batch.valid & here)[own].all():
            return len(batch)
        places = np.flatnonzero(own)
        runs = self._runs(batch, places, here)
        ends = [places[run >= limit][:1] + 1 for run, limit in zip(runs, self._limits, strict=True)]
        return int(min([len(batch), *np.concatenate(ends).tolist()]))

    def add(self, batch: ParsedEvents, own: Mask, here: Mask) -> None:
        lost = np.flatnonzero(own & ~(batch.valid & here))
        if len(lost):
            self._streaks = [int(run[-1]) for run in self._runs(batch, np.flatnonzero(own), here)]
            self.count += len(lost)
            self.why = batch.rejections[lost[-1]] or "they are of another situation"
        elif own.any():
            self._streaks = [0, 0]

    def discount_streak(self) -> None:
        """Discounts the events that it took to detect a change of situation, since the arm did not cause them."""
        self.count -= self._streaks[1]
        self._streaks = [0, 0]

    def _runs(self, batch: ParsedEvents, places: Integers, here: Mask) -> list[Integers]:
        rejected = ~batch.valid[places]
        return [streaks(rejected, self._streaks[0]), streaks(rejected | ~here[places], self._streaks[1])]
