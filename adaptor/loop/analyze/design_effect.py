"""The design effect of a trial: how many of its events carry the information of one independent event."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.loop.analyze.checks import TrialSlice
from adaptor.stats.dependence import (
    residuals,
    significant_autocorrelation_time,
    skewness,
    user_design_effect,
    without_a_rise,
)
from adaptor.stats.repeats import count_repeats

MEMORY = 20_000
# A candidate that turns bad half-way looks like one long burst, and must not be excused as that.
# So it may count as only this many times as dependent as its control.
MOST_OWN_DEPENDENCE = 4.0
MOST_DEPENDENCE = 30.0
"""At a look. One long burst in the control would otherwise excuse a candidate whose every event is bad."""
CALM = 2.0
TELLING_CONTROL = 1000
"""Events of a control that overrule what earlier trials showed. Fewer do so in part."""


class DesignEffect:
    """How many events of an arm are worth one independent event, judged by the latest of both arms."""

    def __init__(self, earlier: float = 1.0) -> None:
        self._earlier = earlier
        self._parts: list[tuple[Floats, Mask, Integers]] = []
        self._held = 0
        self._known = (0, 1.0)

    def add(self, values: Floats, trial_slice: TrialSlice, used: Mask) -> None:
        self._parts.append((values[used], trial_slice.candidate[used], trial_slice.batch.users[used]))
        self._held += len(self._parts[-1][0]) + 50
        if self._held > 2 * MEMORY:
            self._parts = [self._latest()]
            self._held = len(self._parts[0][0])

    def at_look(self, count: int, values: Floats, trial_slice: TrialSlice, used: Mask, place: int) -> float:
        """With the events up to `place` counted in. Worked out anew only when `count` has grown by a tenth."""
        if count >= 1.1 * self._known[0]:
            upto = np.flatnonzero(used[: place + 1])
            latest = self._latest((values[upto], trial_slice.candidate[upto], trial_slice.batch.users[upto]))
            self._known = count, self._factor(*latest, excuses=True)
        return self._known[1]

    def factor(self) -> float:
        """For weighing evidence. Unlike at a look, a large one excuses no harm, so it is taken in full."""
        values, candidate, users = self._latest()
        own = values[candidate]
        events_a_reading = len(own) / max(len(own) - count_repeats(own), 1)
        return max(self._factor(values, candidate, users, excuses=False), events_a_reading)

    def skewness(self) -> float:
        """The larger of the two arms': the control may have shown a tail that the candidate has yet to."""
        values, candidate, _ = self._latest()
        centred = residuals(values, candidate)
        return max(skewness(centred[candidate]), skewness(centred[~candidate]))

    def in_time(self) -> float:
        """For the next trial to start from: its first looks come before it can tell for itself."""
        return self._of_the_control(*self._latest()[:2])

    def _of_the_control(self, values: Floats, candidate: Mask) -> float:
        control = np.flatnonzero(~candidate)
        if len(control) < 50:
            return self._earlier
        # An arm's events lie further apart than those of both, by its share of the traffic.
        share = len(control) / (control[-1] - control[0] + 1)
        own = 1 + (significant_autocorrelation_time(residuals(values[control], candidate[control])) - 1) / share
        weight = min(len(control) / TELLING_CONTROL, 1.0)
        return float(max(own, weight * own + (1 - weight) * self._earlier))

    def _factor(self, values: Floats, candidate: Mask, users: Integers, excuses: bool) -> float:
        if not candidate.any():
            return 1.0
        centred = residuals(values[candidate], candidate[candidate])
        share = float(candidate[candidate.argmax() :].mean())
        of_the_system = 1 + share * (self._of_the_control(values, candidate) - 1)
        # Where the system has no bursts of its own, a rise that lasts up to now is a turn for the worse.
        own = significant_autocorrelation_time(without_a_rise(centred) if excuses and of_the_system < CALM else centred)
        in_time = max(of_the_system, min(own, MOST_OWN_DEPENDENCE * of_the_system) if excuses else own)
        in_time = min(in_time, MOST_DEPENDENCE) if excuses else in_time
        return in_time + user_design_effect(centred, users[candidate]) - 1

    def _latest(self, *more: tuple[Floats, Mask, Integers]) -> tuple[Floats, Mask, Integers]:
        nothing = np.empty(0), np.empty(0, np.bool_), np.empty(0, np.int64)
        columns = zip(nothing, *self._parts, *more, strict=True)
        values, candidate, users = (np.concatenate(column)[-MEMORY:] for column in columns)
        return values, candidate, users
