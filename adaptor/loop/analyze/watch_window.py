"""One window of the drift monitor: its events, and the checks that run on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Mask
from adaptor.core.configuration import Configuration
from adaptor.loop.analyze.checks import StoppingCheck, TrialSlice
from adaptor.loop.analyze.cost_check import CostCheck
from adaptor.loop.analyze.design_effect import DesignEffect
from adaptor.loop.analyze.estimates import Estimate
from adaptor.loop.analyze.event_sample import MAX_EVENTS, EventSample
from adaptor.loop.analyze.guardrail import GuardrailCheck
from adaptor.loop.analyze.holdback import holdback_checks
from adaptor.loop.analyze.sample_checks import NOT_COMPARED, add_until_alarm
from adaptor.loop.analyze.window_levels import level_of, sampled_level, seems_broken
from adaptor.loop.knowledge.journal import GuardrailReading, WindowLevel
from adaptor.loop.monitor.parser import TESTED
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.stats.running import RunningSummary
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.goals import events_for_tests

MIN_EVENTS, MAX_MEAN_EVENTS = 200, 2000
SHORT_WINDOW = 100
SHORT_WINDOW_HOLDBACK = 25
"""With a holdback, a short window also lasts until that is expected to have this many events."""


@dataclass(frozen=True, slots=True)
class Watch:
    """What all windows of a watch have in common."""

    study: Study
    configurations: tuple[Configuration, Configuration]
    """The former baseline, and the watched one."""
    references: Sequence[Sequence[GuardrailReading]]
    """For each guardrail, what the trials measured. It is empty if the guardrails are not watched."""
    holdback: float

    @property
    def size(self) -> int:
        """The watched baseline's scored events in a window. A holdback gets enough for a test meanwhile."""
        smallest = max(MIN_EVENTS, 2 * events_for_tests(self.study))
        beside_holdback = math.ceil(smallest * (1 - self.holdback) / self.holdback) if self.holdback else 0
        return max(min(self.study.confirmation_samples, MAX_MEAN_EVENTS), smallest, beside_holdback)

    def former_value(self, guardrail: int) -> Summary:
        return sum((each.control for each in self.references[guardrail]), Summary())


class WatchWindow:
    """The watched baseline is the candidate of its events, and any holdback is the control."""

    def __init__(self, watch: Watch, earlier_windows: int) -> None:
        study, self._watch, self._size = watch.study, watch, watch.size
        self.share_of_alpha = 1 / ((earlier_windows + 1) * (earlier_windows + 2))
        self._short = max(SHORT_WINDOW, round(SHORT_WINDOW_HOLDBACK / watch.holdback) if watch.holdback else 0)
        # A source of time windows gives the holdback as many events as the promotion, whatever its share.
        self._most_controls = math.ceil(2 * self._size * watch.holdback) or math.inf
        self.loss, self._design_effect = RunningSummary(), DesignEffect()
        self.controls = self.lost_controls = 0
        """The holdback's events after the warm-up, and those of them that were rejected."""
        is_plain = study.has_only_plain_goals and not watch.holdback
        self._sample = sample = None if is_plain else EventSample(study, watch.configurations, MAX_EVENTS)
        self._objective = Estimate(study.statistic, sample, True) if sample and not study.objective.is_mean else None
        costs = self._new_costs()
        self.guardrails = [
            GuardrailCheck(study, index, costs.get(index), sample, Summary()) for index in range(len(watch.references))
        ]
        # One set of checks spans the window, to detect a small excess. One restarts often, to detect a sudden one.
        self._spanning, self._restarting = (
            self._with_tolerance_checks(costs),
            self._with_tolerance_checks(self._new_costs()),
        )
        self._of_holdback: list[StoppingCheck] = []
        if sample and watch.holdback:
            own = self._new_costs().values()
            self._of_holdback = holdback_checks(study, sample, self._size, self.share_of_alpha, own, watch.holdback)

    @property
    def is_full(self) -> bool:
        return self.loss.count >= self._size or self.controls >= self._most_controls

    @property
    def events_to_look(self) -> int:
        return min([self._events_to_a_restart, *(check.events_to_look for check in self._checks)])

    def add(self, trial_slice: TrialSlice) -> tuple[TrialSlice, StoppingCheck | None]:
        """Adds events, up to an alarm or the end of a short window at most. Returns them, and the alarm's check."""
        restart = _up_to(trial_slice.scored & trial_slice.candidate, self._events_to_a_restart)
        stop = min(
            restart,
            _up_to(trial_slice.control & trial_slice.warm, self._most_controls - self.controls),
            len(trial_slice.batch),
        )
        trial_slice = trial_slice[: int(stop)]
        steps = np.where(trial_slice.current, 0, NOT_COMPARED)
        trial_slice, alarm = add_until_alarm(self._checks, [self._sample] if self._sample else [], trial_slice, steps)
        loss = self._watch.study.objective.sign * trial_slice.batch.values[TESTED]
        scored = trial_slice.scored & trial_slice.candidate
        self.loss.add(loss[scored])
        self._design_effect.add(loss, trial_slice, scored)
        control = trial_slice.control & trial_slice.warm
        self.controls += int(control.sum())
        self.lost_controls += int((control & ~trial_slice.batch.valid).sum())
        for estimate in filter(None, (self._objective, *(check.estimate for check in self.guardrails))):
            estimate.add(trial_slice)
        if len(trial_slice.batch) == restart:
            self._restarting = self._with_tolerance_checks(self._new_costs())
        return trial_slice, alarm

    def level(self) -> WindowLevel | None:
        """The objective as a loss, or None if it is undefined."""
        objective = self._watch.study.objective
        if self._objective and self._sample:
            return sampled_level(self._objective, self._sample, objective.sign, objective.transform == "log")
        return level_of(self.loss.summary, self._design_effect.factor())

    def seems_to_break_a_margin(self) -> bool:
        """Whether a relative guardrail is beyond its margin over what the former baseline once measured."""
        for index, check in enumerate(self.guardrails):
            guardrail, former = self._watch.study.guardrails[index], self._watch.former_value(index)
            if guardrail.worse_by and former.count and check.estimate and self._sample:
                level = sampled_level(check.estimate, self._sample, guardrail.sign)
                if level and seems_broken(guardrail, level, former, self.share_of_alpha):
                    return True
        return False

    @property
    def _checks(self) -> list[StoppingCheck]:
        return [*self._spanning, *self._restarting, *self._of_holdback]

    @property
    def _events_to_a_restart(self) -> int:
        return min(max(self._size - self.loss.count, 1), self._short - self.loss.count % self._short)

    def _new_costs(self) -> dict[int, CostCheck]:
        study, holdback = self._watch.study, self._watch.holdback
        share, checks = self.share_of_alpha / 2 / math.ceil(self._size / LOOK_EVERY), {}
        for index, readings in enumerate(self._watch.references):
            if cost := study.cost_of(study.guardrails[index]):
                costs = [
                    own for each in readings if (own := each.cost or each).label == cost.label and not own.is_floor
                ]
                earlier = Summary() if holdback else sum((each.control for each in costs), Summary())
                dependence = costs[-1].dependence if costs else 1.0
                checks[index] = CostCheck(study, index, cost.alpha * share, self._size, earlier, dependence)
                checks[index].holdback = holdback
        return checks

    def _with_tolerance_checks(self, costs: dict[int, CostCheck]) -> list[CostCheck]:
        tolerated = (check.beyond_baseline(self._watch.former_value(index)) for index, check in costs.items())
        return [*costs.values(), *filter(None, () if self._watch.holdback else tolerated)]


def _up_to(marked: Mask, count: float) -> float:
    """The number of events up to and including the marked one with this count, or infinity if there are fewer."""
    places = np.flatnonzero(marked)
    return int(places[int(count) - 1]) + 1 if count <= len(places) else math.inf
