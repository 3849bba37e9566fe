"""Analyze: when a trial of adaptive size has enough. It sees the candidate's values alone, never the control's."""

from __future__ import annotations

import numpy as np

from adaptor.loop.checks import COMPLETED, Ending, Stretch
from adaptor.loop.monitor import PLAIN
from adaptor.stats.running import Floats
from adaptor.stats.stopping import Stop, Thresholds, next_look, should_stop


class Enough:
    def __init__(self, thresholds: Thresholds) -> None:
        self._thresholds = thresholds
        self._values: Floats = np.empty(0)
        self.may_stop = False
        """Only at the rollout's last share."""
        self.stop: Stop | None = None

    @property
    def events_to_look(self) -> int:
        return self._next_look(len(self._values)) - len(self._values)

    def first_alarm(self, stretch: Stretch) -> int | None:
        places = np.flatnonzero(stretch.candidate & stretch.scored)
        if not self.may_stop or len(places) < self.events_to_look:
            return None
        values = np.concatenate([self._values, stretch.batch.values[PLAIN, places]])
        look = len(self._values)
        while (look := self._next_look(look)) <= len(values):
            if stop := should_stop(values[:look], self._thresholds):
                self.stop = stop
                return int(places[look - len(self._values) - 1])
        return None

    def add(self, stretch: Stretch) -> None:
        self._values = np.concatenate([self._values, stretch.batch.values[PLAIN, stretch.candidate & stretch.scored]])

    def ending(self) -> Ending:
        return COMPLETED

    def _next_look(self, count: int) -> int:
        return next_look(count, self._thresholds) if count < self._thresholds.cap else count + 1
