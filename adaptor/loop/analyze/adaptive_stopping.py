"""The adaptive stopping check: ends a trial once its values are precise enough. It never looks at the control."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.loop.analyze.checks import COMPLETED, TrialEnding, TrialSlice
from adaptor.loop.monitor.parser import PLAIN
from adaptor.stats.stopping import Stop, Thresholds, next_look, should_stop


class AdaptiveStoppingCheck:
    def __init__(self, thresholds: Thresholds) -> None:
        self._thresholds = thresholds
        self._values: Floats = np.empty(0)
        self.may_stop = False
        """It is set at the rollout's last share, since a trial must not end before that."""
        self.stop: Stop | None = None

    @property
    def events_to_look(self) -> int:
        return self._next_look(len(self._values)) - len(self._values)

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        places = np.flatnonzero(trial_slice.candidate & trial_slice.scored)
        if not self.may_stop or len(places) < self.events_to_look:
            return None
        values = np.concatenate([self._values, trial_slice.batch.values[PLAIN, places]])
        look = len(self._values)
        while (look := self._next_look(look)) <= len(values):
            if stop := should_stop(values[:look], self._thresholds):
                self.stop = stop
                return int(places[look - len(self._values) - 1])
        return None

    def add(self, trial_slice: TrialSlice) -> None:
        used = trial_slice.candidate & trial_slice.scored
        self._values = np.append(self._values, trial_slice.batch.values[PLAIN, used])

    def ending(self) -> TrialEnding:
        return COMPLETED

    def _next_look(self, count: int) -> int:
        return next_look(count, self._thresholds) if count < self._thresholds.cap else count + 1
