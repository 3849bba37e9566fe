"""Watching with a holdback: a small share of the traffic keeps the former baseline, as the promotion's control.

Drift affects both arms alike, so it raises no alarm.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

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

HOLDBACK_ENDS = Reason.SUPERSEDED
EXPECTED_EVENTS = 50
"""The holdback ends if it gives no usable event while this many were expected."""


def holdback_checks(
    study: Study, sample: EventSample, window: int, share_of_alpha: float, costs: Iterable[CostCheck], share: float
) -> list[StoppingCheck]:
    """Returns the checks of one window, whose candidate is the promotion. `costs` are new, and protect the holdback.

    An ending with the code HOLDBACK_ENDS ends only the holdback. Any other is about the promotion.
    """
    worse = TrialEnding("aborted", Reason.INFERIOR, f"{study.objective.subject} was worse than in the holdback")
    # A broken guardrail rolls the promotion back at once, so it takes precedence at the same event.
    breaches = [each for index in range(len(study.guardrails)) for each in breaches_of(study, index)]
    breaches.append(inferiority(study, study.promotion.alpha, worse))
    comparisons = (BreachCheck(each, sample, window, share_of_alpha) for each in breaches)
    return [*comparisons, *map(_HoldbackCost, costs), _NoData(math.ceil(EXPECTED_EVENTS / share))]


class _HoldbackCost:
    """A guardrail's absolute bound, with the former baseline as the candidate."""

    events_to_look = LOOK_EVERY

    def __init__(self, cost: CostCheck) -> None:
        self._cost = cost

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        return self._cost.first_alarm(_swapped(trial_slice))

    def add(self, trial_slice: TrialSlice) -> None:
        self._cost.add(_swapped(trial_slice))

    def ending(self) -> TrialEnding:
        reason = f"the former baseline broke a guardrail: {self._cost.breach('the promotion')}"
        return TrialEnding("aborted", HOLDBACK_ENDS, reason)


class _NoData:
    """Counts the promotion's events since the last usable one of the holdback."""

    def __init__(self, limit: int) -> None:
        self._limit, self._count = limit, 0

    @property
    def events_to_look(self) -> int:
        return self._limit - self._count

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        return next(iter(np.flatnonzero(self._counts(trial_slice) >= self._limit).tolist()), None)

    def add(self, trial_slice: TrialSlice) -> None:
        self._count = int(self._counts(trial_slice)[-1])

    def ending(self) -> TrialEnding:
        return TrialEnding(
            "aborted", HOLDBACK_ENDS, f"it gave no usable event while the promotion gave {self._limit:,}"
        )

    def _counts(self, trial_slice: TrialSlice) -> Integers:
        total = self._count + np.cumsum(trial_slice.candidate & trial_slice.current)
        return np.asarray(total - np.maximum.accumulate(total * (trial_slice.control & trial_slice.batch.valid)))


def _swapped(trial_slice: TrialSlice) -> TrialSlice:
    return replace(trial_slice, control=trial_slice.candidate, candidate=trial_slice.control)
