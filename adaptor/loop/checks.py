"""What watches a trial's events, and may end it before its time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from adaptor.loop.monitor import Batch
from adaptor.reasons import Reason
from adaptor.search.base import Status
from adaptor.stats.dependence import Mask, residuals, shown_dependence, skewness, user_effect, without_a_rise
from adaptor.stats.guardrails import LOOK_EVERY
from adaptor.stats.repeats import count_repeats
from adaptor.stats.running import Floats, Integers

MEMORY = 20_000
# A candidate that turns bad half-way looks like one long burst, and must not be excused as that.
# So it may count as only this many times as dependent as its control.
MOST_OWN_DEPENDENCE = 4.0
MOST_DEPENDENCE = 30.0
"""At a look. One long burst in the control would otherwise excuse a candidate whose every event is bad."""
CALM = 2.0
TELLING_CONTROL = 1000
"""Events of a control that overrule what earlier trials showed. Fewer do so in part."""


@dataclass(frozen=True, slots=True)
class Stretch:
    """A batch, as one trial sees it."""

    batch: Batch
    control: Mask
    candidate: Mask
    """Every event with this trial's tags, whether or not it can be scored."""
    warm: Mask
    """Past the warm-up."""
    here: Mask
    """Of the trial's situation."""
    current: Mask
    """Of the step that is under way."""

    def __getitem__(self, part: slice) -> Stretch:
        masks = self.control, self.candidate, self.warm, self.here, self.current
        return Stretch(self.batch[part], *(mask[part] for mask in masks))

    @property
    def scored(self) -> Mask:
        """The events of either arm that count for the objective."""
        return (self.control | self.candidate) & self.warm & self.here & self.batch.valid


@dataclass(frozen=True, slots=True)
class Ending:
    status: Status
    code: Reason
    reason: str | None
    harmful: bool = False
    stderr: str | None = None


COMPLETED = Ending("completed", Reason.COMPLETED, None)


class Check(Protocol):
    @property
    def events_to_look(self) -> int:
        """Of the candidate."""

    def first_alarm(self, stretch: Stretch) -> int | None:
        """The place of the first event at which it would ring."""

    def add(self, stretch: Stretch) -> None: ...

    def ending(self) -> Ending:
        """Once it has rung, and the events up to there are added."""


AnyCheck = TypeVar("AnyCheck", bound=Check)


def earliest_alarm(checks: Sequence[AnyCheck], stretch: Stretch) -> tuple[int, AnyCheck] | None:
    """How many events it takes for a check to ring, and which."""
    alarms = [(place + 1, check) for check in checks if (place := check.first_alarm(stretch)) is not None]
    return min(alarms, key=lambda alarm: alarm[0], default=None)


def looks_among(places: Integers, count: int, last: int = 0) -> Integers:
    """Which of these further events, after `count` earlier ones, are looked at: every tenth, and the `last`."""
    counts = count + 1 + np.arange(len(places))
    return np.flatnonzero((counts % LOOK_EVERY == 0) | (counts == last))


class Dependence:
    """How many events of an arm are worth one independent event, judged by the latest of both arms."""

    def __init__(self, earlier: float = 1.0) -> None:
        self._earlier = earlier
        self._parts: list[tuple[Floats, Mask, Integers]] = []
        self._held = 0
        self._known = (0, 1.0)

    def add(self, values: Floats, stretch: Stretch, used: Mask) -> None:
        self._parts.append((values[used], stretch.candidate[used], stretch.batch.users[used]))
        self._held += len(self._parts[-1][0]) + 50
        if self._held > 2 * MEMORY:
            self._parts = [self._latest()]
            self._held = len(self._parts[0][0])

    def at_look(self, count: int, values: Floats, stretch: Stretch, used: Mask, place: int) -> float:
        """With the events up to `place` counted in. Worked out anew only when `count` has grown by a tenth."""
        if count >= 1.1 * self._known[0]:
            upto = np.flatnonzero(used[: place + 1])
            latest = self._latest((values[upto], stretch.candidate[upto], stretch.batch.users[upto]))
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
        own = 1 + (shown_dependence(residuals(values[control], candidate[control])) - 1) / share
        weight = min(len(control) / TELLING_CONTROL, 1.0)
        return float(max(own, weight * own + (1 - weight) * self._earlier))

    def _factor(self, values: Floats, candidate: Mask, users: Integers, excuses: bool) -> float:
        if not candidate.any():
            return 1.0
        centred = residuals(values[candidate], candidate[candidate])
        share = float(candidate[candidate.argmax() :].mean())
        of_the_system = 1 + share * (self._of_the_control(values, candidate) - 1)
        # Where the system has no bursts of its own, a rise that lasts up to now is a turn for the worse.
        own = shown_dependence(without_a_rise(centred) if excuses and of_the_system < CALM else centred)
        in_time = max(of_the_system, min(own, MOST_OWN_DEPENDENCE * of_the_system) if excuses else own)
        in_time = min(in_time, MOST_DEPENDENCE) if excuses else in_time
        return in_time + user_effect(centred, users[candidate]) - 1

    def _latest(self, *more: tuple[Floats, Mask, Integers]) -> tuple[Floats, Mask, Integers]:
        nothing = np.empty(0), np.empty(0, np.bool_), np.empty(0, np.int64)
        columns = zip(nothing, *self._parts, *more, strict=True)
        values, candidate, users = (np.concatenate(column)[-MEMORY:] for column in columns)
        return values, candidate, users
