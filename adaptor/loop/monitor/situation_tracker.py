"""Tracks which situation the system is in."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Integers
from adaptor.loop.monitor.parser import UNKNOWN, ParsedEvents
from adaptor.loop.monitor.streaks import streaks

EVENTS_TO_CHANGE = 20
"""The situation changes after this many consecutive events from one other situation, if they are not near its edge."""
EVENTS_TO_CHANGE_NEAR_EDGE = 200
"""It also changes after this many from anywhere outside it. So a number that hovers at an edge changes nothing."""


class SituationTracker:
    def __init__(self) -> None:
        self._outside = self._well_outside = 0
        self._last = UNKNOWN

    def until_change(self, batch: ParsedEvents, current: int | None) -> int:
        """Returns how many of these events it takes to enter a new situation, or their number if none is entered."""
        known, outside, well_outside = self._streaks(batch, current)
        lasting = (outside >= EVENTS_TO_CHANGE_NEAR_EDGE) | (well_outside >= EVENTS_TO_CHANGE)
        changes = known if current is None else known[lasting]
        return int(changes[0]) + 1 if len(changes) else len(batch)

    def follow(self, batch: ParsedEvents, current: int | None) -> int | None:
        """Counts events up to `until_change`, and returns the code of the situation that they enter, if any."""
        known, outside, well_outside = self._streaks(batch, current)
        if not len(known):
            return None
        self._last = int(batch.situations[known[-1]])
        self._outside, self._well_outside = int(outside[-1]), int(well_outside[-1])
        return self._last if current is None or self.events_to_change(current) <= 0 else None

    def events_to_change(self, current: int | None) -> int:
        if current is None:
            return 1
        return min(EVENTS_TO_CHANGE - self._well_outside, EVENTS_TO_CHANGE_NEAR_EDGE - self._outside)

    def _streaks(self, batch: ParsedEvents, current: int | None) -> tuple[Integers, Integers, Integers]:
        known = np.flatnonzero(batch.situations != UNKNOWN)
        situations = batch.situations[known]
        outside = situations != current
        well_outside = outside & (batch.neighbours[known] != current)
        alike = streaks(situations == np.append(self._last, situations[:-1])[: len(known)], self._well_outside - 1) + 1
        return known, streaks(outside, self._outside), np.minimum(streaks(well_outside, self._well_outside), alike)
