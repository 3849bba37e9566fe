"""Analyze: the two ways in which the objective ends a trial early."""

from __future__ import annotations

import math

import numpy as np

from adaptor.loop.checks import Dependence, Ending, Stretch, looks_among
from adaptor.loop.monitor import PLAIN, TESTED
from adaptor.reasons import Reason
from adaptor.stats.dependence import Mask
from adaptor.stats.guardrails import LOOK_EVERY, clearly_higher
from adaptor.stats.looks import mean_level
from adaptor.stats.running import Floats, Integers, Running, Summaries
from adaptor.stats.summary import Summary
from adaptor.study import Study

ALPHA = 0.001
"""The chance, in each step, that a candidate as good as its control is stopped."""
CLEARLY_WORSE = Ending("aborted", Reason.INFERIOR, "it was clearly worse than its control")
HARM_LIMIT = "the experiments reached limits.harm"


class _Arms:
    """The loss of both arms, at each look."""

    def __init__(self, earlier_control: Summary | None = None) -> None:
        self.control, self.candidate = Running(earlier_control), Running()

    @property
    def events_to_look(self) -> int:
        return LOOK_EVERY - self.candidate.count % LOOK_EVERY

    def ahead(self, loss: Floats, stretch: Stretch, used: Mask) -> tuple[Integers, Summaries, Summaries]:
        own, beside = np.flatnonzero(stretch.candidate & used), np.flatnonzero(stretch.control & used)
        looks = looks_among(own, self.candidate.count)
        control = self.control.ahead(loss[beside], np.searchsorted(beside, own[looks]))
        return own[looks], control, self.candidate.ahead(loss[own], looks + 1)

    def add_loss(self, loss: Floats, stretch: Stretch, used: Mask) -> None:
        self.control.add(loss[stretch.control & used])
        self.candidate.add(loss[stretch.candidate & used])


class ClearlyWorse(_Arms):
    """One for each step, since drift between two shares would pass for a difference."""

    def __init__(self, study: Study, planned: int) -> None:
        super().__init__()
        self._study = study
        self._level = mean_level(planned, ALPHA)
        self._dependence = Dependence()

    def first_alarm(self, stretch: Stretch) -> int | None:
        loss, used = self._loss(stretch)
        places, control, candidate = self.ahead(loss, stretch, used)
        behind = (control.count >= LOOK_EVERY) & (candidate.mean - control.mean > self._study.min_effect)
        if not behind.any():
            return None
        for look in np.flatnonzero(behind & (clearly_higher(candidate, control) <= self._level)).tolist():
            one = np.array([look])
            factor = self._dependence.at_look(int(candidate.count[look]), loss, stretch, used, int(places[look]))
            if clearly_higher(candidate[one].thinned(factor), control[one].thinned(factor))[0] <= self._level:
                return int(places[look])
        return None

    def add(self, stretch: Stretch) -> None:
        loss, used = self._loss(stretch)
        self.add_loss(loss, stretch, used)
        self._dependence.add(loss, stretch, used)

    def ending(self) -> Ending:
        return CLEARLY_WORSE

    def _loss(self, stretch: Stretch) -> tuple[Floats, Mask]:
        used = stretch.scored & stretch.current
        return self._study.objective.sign * stretch.batch.values[TESTED], used


class HarmCap(_Arms):
    """It counts every event that has an objective, since its user bore that cost whether or not it is scored."""

    def __init__(self, sign: int, earlier_control: Summary) -> None:
        super().__init__(Summary(earlier_control.count, sign * earlier_control.mean, earlier_control.squares))
        self._sign = sign
        self._of_earlier_steps = 0.0
        self.allowance = math.inf
        """The excess cost that this trial may have, on the metric's own scale."""

    @property
    def so_far(self) -> float:
        return max(self._of_earlier_steps + self._of_this_step, 0.0)

    def begin_period(self) -> None:
        """At a new share. Pooled over two shares, a change of the system's level would pass for harm or hide it."""
        if self.control.count:
            self._of_earlier_steps += self._of_this_step
            self.control, self.candidate = Running(), Running()

    def first_alarm(self, stretch: Stretch) -> int | None:
        if math.isinf(self.allowance):
            return None
        places, control, candidate = self.ahead(self._loss(stretch), stretch, stretch.batch.measured)
        by_next_look = self._of_earlier_steps + (candidate.mean - control.mean) * (candidate.count + LOOK_EVERY)
        over = places[(control.count > 0) & (by_next_look > self.allowance)]
        return int(over[0]) if len(over) else None

    def add(self, stretch: Stretch) -> None:
        self.add_loss(self._loss(stretch), stretch, stretch.batch.measured)

    def ending(self) -> Ending:
        return Ending("aborted", Reason.HARM_LIMIT, HARM_LIMIT)

    @property
    def _of_this_step(self) -> float:
        candidate, control = self.candidate.summary, self.control.summary
        return (candidate.mean - control.mean) * candidate.count if control.count else 0.0

    def _loss(self, stretch: Stretch) -> Floats:
        return np.asarray(self._sign * stretch.batch.values[PLAIN])
