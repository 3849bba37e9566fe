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
    without_upward_step,
)
from adaptor.stats.repeats import count_repeats

RECENT_EVENTS = 20_000
# A candidate that turns bad half-way looks like one long burst of autocorrelation, which would delay its abort. So at a
# look, its design effect may be at most this many times its control's.
MAX_RATIO_TO_CONTROL = 4.0
MAX_DESIGN_EFFECT = 30.0
"""The cap at a look. One long burst in the control could otherwise prevent the abort of an always failing candidate."""
LOW_AUTOCORRELATION_TIME = 2.0
FULL_WEIGHT_EVENTS = 1000
"""With this many events, the control's own estimate replaces that of earlier trials. With fewer, they are averaged."""


class DesignEffect:
    """Estimates the design effect from the latest events of both arms: autocorrelation, and repeated users."""

    def __init__(self, earlier: float = 1.0) -> None:
        self._earlier = earlier
        self._parts: list[tuple[Floats, Mask, Integers]] = []
        self._buffered = 0
        self._known = [(0, 1.0)]

    def add(self, values: Floats, trial_slice: TrialSlice, used: Mask) -> None:
        self._parts.append((values[used], trial_slice.candidate[used], trial_slice.batch.users[used]))
        self._buffered += len(self._parts[-1][0]) + 50
        if self._buffered > 2 * RECENT_EVENTS:
            self._parts = [self._latest()]
            self._buffered = len(self._parts[0][0])

    def at_look(self, count: int, values: Floats, trial_slice: TrialSlice, used: Mask, place: int) -> float:
        """Returns the capped design effect at the event `place`.

        It is estimated again when `count` has grown by a tenth.
        """
        # A group makes its looks twice: to find the first alarm of any member, and as it counts the events.
        while len(self._known) > 1 and self._known[-1][0] >= count:
            self._known.pop()
        if count >= 1.1 * self._known[-1][0]:
            upto = np.flatnonzero(used[: place + 1])
            latest = self._latest((values[upto], trial_slice.candidate[upto], trial_slice.batch.users[upto]))
            self._known.append((count, self._factor(*latest, capped=True)))
        return self._known[-1][1]

    def by_user(self, values: Floats, trial_slice: TrialSlice, used: Mask, place: int) -> tuple[float, float]:
        """Returns the control's and the candidate's design effect from repeated users alone, at the event `place`."""
        upto = np.flatnonzero(used[: place + 1])
        values, candidate, users = self._latest(
            (values[upto], trial_slice.candidate[upto], trial_slice.batch.users[upto])
        )
        # About the common mean, since a few users who all fare alike vary little about their own.
        control, own = (user_design_effect(values[arm] - values.mean(), users[arm]) for arm in (~candidate, candidate))
        return control, own

    def factor(self) -> float:
        """Returns the design effect for a confidence bound.

        It is not capped, since a larger one makes the bound safer.
        """
        values, candidate, users = self._latest()
        own = values[candidate]
        events_per_reading = len(own) / max(len(own) - count_repeats(own), 1)
        return max(self._factor(values, candidate, users, capped=False), events_per_reading)

    def skewness(self) -> float:
        """Returns the larger skewness of the two arms, since the control may show a tail before the candidate does."""
        values, candidate, _ = self._latest()
        centred = residuals(values, candidate)
        return max(skewness(centred[candidate]), skewness(centred[~candidate]))

    def in_time(self) -> float:
        """Returns the control's autocorrelation time, which the next trial uses until it has its own estimate."""
        return self._control_autocorrelation_time(*self._latest()[:2])

    def _control_autocorrelation_time(self, values: Floats, candidate: Mask) -> float:
        control = np.flatnonzero(~candidate)
        if len(control) < 50:
            return self._earlier
        # One arm's events lie further apart in time than all events do, in proportion to its share of the traffic.
        share = len(control) / (control[-1] - control[0] + 1)
        own = 1 + (significant_autocorrelation_time(residuals(values[control], candidate[control])) - 1) / share
        weight = min(len(control) / FULL_WEIGHT_EVENTS, 1.0)
        return float(max(own, weight * own + (1 - weight) * self._earlier))

    def _factor(self, values: Floats, candidate: Mask, users: Integers, capped: bool) -> float:
        if not candidate.any():
            return 1.0
        centred = residuals(values[candidate], candidate[candidate])
        share = float(candidate[candidate.argmax() :].mean())
        of_control = 1 + share * (self._control_autocorrelation_time(values, candidate) - 1)
        # If the control shows little autocorrelation, a lasting rise is a change of level, and not a burst.
        own = significant_autocorrelation_time(
            without_upward_step(centred) if capped and of_control < LOW_AUTOCORRELATION_TIME else centred
        )
        in_time = max(of_control, min(own, MAX_RATIO_TO_CONTROL * of_control) if capped else own)
        in_time = min(in_time, MAX_DESIGN_EFFECT) if capped else in_time
        return in_time + user_design_effect(centred, users[candidate]) - 1

    def _latest(self, *more: tuple[Floats, Mask, Integers]) -> tuple[Floats, Mask, Integers]:
        nothing = np.empty(0), np.empty(0, np.bool_), np.empty(0, np.int64)
        columns = zip(nothing, *self._parts, *more, strict=True)
        values, candidate, users = (np.concatenate(column)[-RECENT_EVENTS:] for column in columns)
        return values, candidate, users
