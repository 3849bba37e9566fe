"""Watching with a holdback: a small share of the traffic keeps the former baseline, as the promotion's control.

Drift affects both arms alike, so it raises no alarm. One object serves one window of the drift monitor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import TrialEnding, TrialSlice, earliest_alarm
from adaptor.loop.analyze.cost_check import CostCheck
from adaptor.loop.analyze.event_sample import EventSample
from adaptor.loop.analyze.guardrail import breaches_of
from adaptor.loop.analyze.sample_checks import BreachCheck
from adaptor.loop.analyze.trial_checks import inferiority
from adaptor.study import Study
from adaptor.study.goals import events_needed

MIN_WINDOW_EVENTS = 200
"""A window lasts until the holdback is expected to have this many events, or twice what a percentile needs."""
EXPECTED_EVENTS = 50
"""The holdback ends if it gives no usable event while this many were expected."""


def holdback_window(study: Study, share: float) -> int:
    """The promotion's events in one window."""
    statistics = [
        study.statistic,
        *(each.statistic for index in range(len(study.guardrails)) for each in breaches_of(study, index)),
    ]
    needed = max(MIN_WINDOW_EVENTS, *(2 * events_needed(study, each) for each in statistics))
    return math.ceil(needed * (1 - share) / share)


class Holdback:
    def __init__(
        self,
        study: Study,
        share: float,
        sample: EventSample,
        window: int,
        share_of_alpha: float,
        costs: Sequence[CostCheck],
    ) -> None:
        """The promotion is the candidate of `sample`. `costs` are new checks, which protect the holdback's users."""
        worse = TrialEnding("aborted", Reason.INFERIOR, f"{study.objective.subject} was worse than in the holdback")
        breaches = [inferiority(study, study.promotion.alpha, worse)]
        breaches += [each for index in range(len(study.guardrails)) for each in breaches_of(study, index)]
        self.checks = [BreachCheck(each, sample, window, share_of_alpha) for each in breaches]
        self._costs = costs
        self._silence_limit, self._silence = math.ceil(EXPECTED_EVENTS / share), 0
        self._alarm_ahead: tuple[int, CostCheck] | None = None
        self._harm: CostCheck | None = None
        self.alarm: TrialEnding | None = None
        """Why the promotion is worse than the former baseline, once it is."""

    @property
    def events_to_look(self) -> int:
        return min(self._silence_limit - self._silence, *(check.events_to_look for check in self.checks))

    @property
    def reason_to_end(self) -> str | None:
        if self._harm:
            return f"the former baseline broke a guardrail: {self._harm.breach('the promotion')}"
        if self._silence >= self._silence_limit:
            return f"it gave no usable event while the promotion gave {self._silence:,}"
        return None

    def until_look(self, trial_slice: TrialSlice) -> int:
        """Returns the number of events up to the next one at which the holdback may raise an alarm, or end."""
        ends = [check.until_look(trial_slice) for check in self.checks]
        beside = trial_slice.candidate & trial_slice.current
        ends += (np.flatnonzero(beside)[self._silence_limit - self._silence - 1 :][:1] + 1).tolist()
        self._alarm_ahead = earliest_alarm(self._costs, _swapped(trial_slice[: min(ends)]))
        return self._alarm_ahead[0] if self._alarm_ahead else int(min(ends))

    def add(self, trial_slice: TrialSlice) -> None:
        """Call it with the events up to `until_look` at most, after they have been added to the sample."""
        if self._alarm_ahead and self._alarm_ahead[0] == len(trial_slice.batch):
            self._harm = self._alarm_ahead[1]
        for cost in self._costs:
            cost.add(_swapped(trial_slice))
        heard = np.flatnonzero(trial_slice.control & trial_slice.batch.valid)
        if len(heard):
            self._silence = 0
        self._silence += int((trial_slice.candidate & trial_slice.current)[heard[-1] if len(heard) else 0 :].sum())
        endings = [check.ending() for check in self.checks if check.look(trial_slice)]
        # A broken guardrail rolls the promotion back at once, so it takes precedence.
        self.alarm = endings[-1] if endings else None


def _swapped(trial_slice: TrialSlice) -> TrialSlice:
    return replace(trial_slice, control=trial_slice.candidate, candidate=trial_slice.control)
