"""Watching with a holdback: a small share of the traffic keeps the former baseline, as the promotion's control.

Drift affects both arms alike, so it raises no alarm.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from adaptor.core.arrays import Integers
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import StoppingCheck, TrialEnding, TrialSlice
from adaptor.loop.analyze.cost_check import CostCheck
from adaptor.loop.analyze.event_sample import EventSample
from adaptor.loop.analyze.guardrail import breaches_of
from adaptor.loop.analyze.sample_checks import BreachCheck
from adaptor.loop.analyze.trial_checks import inferiority
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.study import Study

EXPECTED_EVENTS = 50
"""The holdback ends if it gives no usable event while this many were expected."""
SILENT_PROMOTION = 200
"""The promotion is in doubt if it gives no usable event while the holdback gives this many."""


def holdback_checks(
    study: Study, sample: EventSample, window: int, share_of_alpha: float, costs: Iterable[CostCheck], share: float
) -> list[StoppingCheck]:
    """Returns the checks of one window, whose candidate is the promotion. `costs` are new, and protect the holdback.

    An ending with the code HOLDBACK_ENDED ends only the holdback. Any other is about the promotion.
    """
    worse = TrialEnding("aborted", Reason.INFERIOR, f"{study.objective.subject} was worse than in the holdback")
    # A broken guardrail rolls the promotion back at once, so it takes precedence at the same event.
    breaches = [each for index in range(len(study.guardrails)) for each in breaches_of(study, index)]
    breaches.append(inferiority(study, study.promotion.alpha, worse))
    comparisons = (BreachCheck(each, sample, window, share_of_alpha) for each in breaches)
    limit = math.ceil(EXPECTED_EVENTS / share)
    unheard = TrialEnding(
        "aborted", Reason.HOLDBACK_ENDED, f"it gave no usable event while the promotion gave {limit:,}"
    )
    silent = TrialEnding(
        "aborted", Reason.NO_DATA, f"it gave no usable event while its holdback gave {SILENT_PROMOTION}"
    )
    protecting = (_ForTheHoldback(each, partial(_broken_guardrail, each)) for each in costs)
    watching = _ForTheHoldback(_NoData(SILENT_PROMOTION, silent), lambda: silent)
    return [*comparisons, *protecting, _NoData(limit, unheard), watching]


def _broken_guardrail(cost: CostCheck) -> TrialEnding:
    reason = f"the former baseline broke a guardrail: {cost.breach('the promotion')}"
    return TrialEnding("aborted", Reason.HOLDBACK_ENDED, reason)


class _ForTheHoldback:
    """Runs a check with the former baseline as its candidate."""

    events_to_look = LOOK_EVERY

    def __init__(self, check: StoppingCheck, ending: Callable[[], TrialEnding]) -> None:
        self._check, self._ending = check, ending

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        return self._check.first_alarm(_swapped(trial_slice))

    def add(self, trial_slice: TrialSlice) -> None:
        self._check.add(_swapped(trial_slice))

    def ending(self) -> TrialEnding:
        return self._ending()


class _NoData:
    """Counts the candidate's events since the last usable one of the control."""

    def __init__(self, limit: int, ending: TrialEnding) -> None:
        self._limit, self._ending, self._count = limit, ending, 0

    @property
    def events_to_look(self) -> int:
        return self._limit - self._count

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        return next(iter(np.flatnonzero(self._counts(trial_slice) >= self._limit).tolist()), None)

    def add(self, trial_slice: TrialSlice) -> None:
        self._count = int(self._counts(trial_slice)[-1])

    def ending(self) -> TrialEnding:
        return self._ending

    def _counts(self, trial_slice: TrialSlice) -> Integers:
        total = self._count + np.cumsum(trial_slice.candidate & trial_slice.current)
        return np.asarray(total - np.maximum.accumulate(total * (trial_slice.control & trial_slice.batch.valid)))


def _swapped(trial_slice: TrialSlice) -> TrialSlice:
    return replace(trial_slice, control=trial_slice.candidate, candidate=trial_slice.control)
