"""Early stopping by the objective: for inferiority to the control, and at the cap on harm."""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import TrialEnding, TrialSlice, levels_at, looks_among
from adaptor.loop.analyze.design_effect import DesignEffect
from adaptor.loop.monitor.parser import PLAIN, TESTED
from adaptor.stats.inference.guardrails import LOOK_EVERY, mean_over_control
from adaptor.stats.inference.sequential import mean_level
from adaptor.stats.running import RunningSummary, Summaries
from adaptor.stats.summary import Summary
from adaptor.study import Study

ALPHA = 0.001
"""The probability, in each step, of stopping a candidate that is as good as its control."""
INFERIOR = TrialEnding("aborted", Reason.INFERIOR, "it was clearly worse than its control")
HARM_LIMIT = "the experiments reached limits.harm"
AT_HARM_LIMIT = TrialEnding("aborted", Reason.HARM_LIMIT, HARM_LIMIT)


class _Arms:
    """Running summaries of both arms' loss."""

    def __init__(self, earlier_control: Summary | None = None) -> None:
        self.control, self.candidate = RunningSummary(earlier_control), RunningSummary()

    @property
    def events_to_look(self) -> int:
        return LOOK_EVERY - self.candidate.count % LOOK_EVERY

    def ahead(self, loss: Floats, trial_slice: TrialSlice, used: Mask) -> tuple[Integers, Summaries, Summaries]:
        own, beside = np.flatnonzero(trial_slice.candidate & used), np.flatnonzero(trial_slice.control & used)
        looks = looks_among(own, self.candidate.count)
        control = self.control.ahead(loss[beside], np.searchsorted(beside, own[looks]))
        return own[looks], control, self.candidate.ahead(loss[own], looks + 1)

    def add_loss(self, loss: Floats, trial_slice: TrialSlice, used: Mask) -> None:
        self.control.add(loss[trial_slice.control & used])
        self.candidate.add(loss[trial_slice.candidate & used])


class InferiorityCheck(_Arms):
    """Aborts a candidate that is significantly worse. Each step has its own check, so that drift does not bias it."""

    def __init__(self, study: Study, planned: int) -> None:
        super().__init__()
        self._study = study
        self._planned, self._level = planned, mean_level(planned, ALPHA)
        self._design_effect = DesignEffect()

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        loss, used = self._loss(trial_slice)
        places, control, candidate = self.ahead(loss, trial_slice, used)
        behind = (control.count >= LOOK_EVERY) & (candidate.mean - control.mean > self._study.min_effect)
        if not behind.any():
            return None
        levels = levels_at(candidate.count, self._planned, self._level)
        for look in np.flatnonzero(behind & (mean_over_control(candidate, control) <= levels)).tolist():
            one = np.array([look])
            factor = self._design_effect.at_look(int(candidate.count[look]), loss, trial_slice, used, int(places[look]))
            effective = candidate[one].at_effective_size(factor), control[one].at_effective_size(factor)
            if mean_over_control(*effective)[0] <= levels[look]:
                return int(places[look])
        return None

    def add(self, trial_slice: TrialSlice) -> None:
        loss, used = self._loss(trial_slice)
        self.add_loss(loss, trial_slice, used)
        self._design_effect.add(loss, trial_slice, used)

    def ending(self) -> TrialEnding:
        return INFERIOR

    def _loss(self, trial_slice: TrialSlice) -> tuple[Floats, Mask]:
        used = trial_slice.scored & trial_slice.current
        return self._study.objective.sign * trial_slice.batch.values[TESTED], used


class HarmCap(_Arms):
    """Aborts a trial at `limits.harm`. It counts every event that has an objective, whether or not it is scored."""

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
        """Starts the comparison anew at a new share.

        Pooled over two shares, drift would be mistaken for harm, or hide it.
        """
        if self.control.count:
            self._of_earlier_steps += self._of_this_step
            self.control, self.candidate = RunningSummary(), RunningSummary()

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        if math.isinf(self.allowance):
            return None
        places, control, candidate = self.ahead(self._loss(trial_slice), trial_slice, trial_slice.batch.measured)
        by_next_look = self._of_earlier_steps + (candidate.mean - control.mean) * (candidate.count + LOOK_EVERY)
        over = places[(control.count > 0) & (by_next_look > self.allowance)]
        return int(over[0]) if len(over) else None

    def add(self, trial_slice: TrialSlice) -> None:
        self.add_loss(self._loss(trial_slice), trial_slice, trial_slice.batch.measured)

    def ending(self) -> TrialEnding:
        return AT_HARM_LIMIT

    @property
    def _of_this_step(self) -> float:
        candidate, control = self.candidate.summary, self.control.summary
        return (candidate.mean - control.mean) * candidate.count if control.count else 0.0

    def _loss(self, trial_slice: TrialSlice) -> Floats:
        return np.asarray(self._sign * trial_slice.batch.values[PLAIN])
