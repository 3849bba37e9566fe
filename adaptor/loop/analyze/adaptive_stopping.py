"""The adaptive stopping check: ends a trial once its values are precise enough. It never looks at the control."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.loop.analyze.checks import COMPLETED, TrialEnding, TrialSlice
from adaptor.loop.monitor.parser import PLAIN
from adaptor.stats.estimation.statistic import Observations
from adaptor.stats.stopping import Stop, next_look, should_stop
from adaptor.study import Study
from adaptor.study.goals import events_needed


class AdaptiveStoppingCheck:
    def __init__(self, study: Study, configuration: Configuration) -> None:
        self._thresholds, self._configuration = study.sampling.adaptive.thresholds, configuration
        self._statistic, self._fewest = (
            study.statistic,
            0 if study.objective.is_mean else events_needed(study, study.statistic),
        )
        # The rule judges the shape of a distribution. A formula or a histogram has none but that of its pseudo-values.
        self._is_raw = not study.objective.formula and study.objective.metric not in study.sampling.histograms
        self._events = Observations(0, {})
        self.may_stop = False
        """It is set at the rollout's last share, since a trial must not end before that."""
        self.stop: Stop | None = None

    @property
    def events_to_look(self) -> int:
        return self._next_look(len(self._events)) - len(self._events)

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        places = np.flatnonzero(trial_slice.candidate & trial_slice.scored)
        if not self.may_stop or len(places) < self.events_to_look:
            return None
        events, look = self._extended(trial_slice), len(self._events)
        while (look := self._next_look(look)) <= len(events):
            values = self._values(events[:look])
            if look >= self._fewest and not np.isnan(values[0]) and (stop := should_stop(values, self._thresholds)):
                self.stop = stop
                return int(places[look - len(self._events) - 1])
        return None

    def add(self, trial_slice: TrialSlice) -> None:
        self._events = self._extended(trial_slice)

    def _extended(self, trial_slice: TrialSlice) -> Observations:
        batch = trial_slice.batch
        new = (
            Observations(len(batch), {PLAIN: batch.values[PLAIN]})
            if self._is_raw
            else self._statistic.of(batch.observations)
        )
        new, old = new[trial_slice.candidate & trial_slice.scored], self._events.columns
        columns = {key: np.append(old.get(key, column[:0]), column) for key, column in new.columns.items()}
        return Observations(len(self._events) + len(new), columns)

    def _values(self, events: Observations) -> Floats:
        return events.columns[PLAIN] if self._is_raw else self._statistic.pseudo_values(events, self._configuration)

    def ending(self) -> TrialEnding:
        return COMPLETED

    def _next_look(self, count: int) -> int:
        return next_look(count, self._thresholds) if count < self._thresholds.cap else count + 1
