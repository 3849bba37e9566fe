"""All the checks that may stop one trial, and the sample and estimates that some of them share."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from adaptor.core.arrays import Integers
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.adaptive_stopping import AdaptiveStoppingCheck
from adaptor.loop.analyze.checks import StoppingCheck, TrialEnding, TrialSlice
from adaptor.loop.analyze.cost_check import CostCheck
from adaptor.loop.analyze.early_stopping import ALPHA, INFERIOR, HarmCap, InferiorityCheck
from adaptor.loop.analyze.estimates import SampledHarmCap
from adaptor.loop.analyze.event_sample import MAX_EVENTS, EventSample, objective_statistic
from adaptor.loop.analyze.guardrail import GuardrailCheck, breaches_of
from adaptor.loop.analyze.sample_checks import Breach, BreachCheck, add_until_alarm, events_to_alarm
from adaptor.loop.analyze.warm_up import WarmUpCheck
from adaptor.loop.knowledge.journal import TrialStarted
from adaptor.loop.knowledge.search_state import SearchState
from adaptor.stats.summary import Summary
from adaptor.study import Study

INFERIORITY_GROWTH = 1.5
MIN_PAIRS = 3
"""Where the arms take turns, the first look comes after this many pairs of blocks."""
MAX_CONFIRMATION_EVENTS = 1_000_000
"""A confirmation of a percentile or a formula tests a random sample of at most this many events."""


def inferiority(study: Study, alpha: float, ending: TrialEnding) -> Breach:
    """The breach of being worse than the control in the objective."""
    statistic, log = objective_statistic(study)
    breach = Breach(statistic, study.objective.sign, alpha, lambda *_: ending, INFERIORITY_GROWTH)
    return replace(breach, min_effect=study.min_effect, log=log, only_scored=True)


class TrialChecks:
    def __init__(self, study: Study, started: TrialStarted, search: SearchState) -> None:
        self._study, self._started = study, started
        self._confirms, objective = started.phase == "confirmation", study.objective
        self._pairs = (len(started.steps) // 2) * (
            bool(study.rollout.blocks) or (self._confirms and not study.rollout.splits_traffic)
        )
        """The number of pairs of blocks in which the arms take turns. A step of the baseline alone may precede them."""
        self.sample = self._new_sample() if self._confirms or self._pairs or not study.has_only_plain_goals else None
        has_small_control = not study.rollout.control_gets_at_least_half
        self.guardrails: list[GuardrailCheck] = []
        self._costs: list[CostCheck] = []
        self._warm_up: list[WarmUpCheck] = []
        for index in range(len(study.guardrails)):
            self._add_guardrail(index, search, has_small_control)
        earlier = search.plain_control if has_small_control else Summary()
        self.harm: HarmCap | SampledHarmCap = HarmCap(objective.sign, earlier)
        self._samples = [self.sample] if self.sample else []
        if self.sample and not objective.is_mean:
            if study.sampling.warmup or study.sampling.warmup_seconds:  # Harm counts the warm-up too.
                self._samples.append(EventSample(study, self.sample.configurations, MAX_EVENTS, has_warm_up=True))
            self.harm = SampledHarmCap(study.statistic, objective.sign, self._samples[-1], earlier)
        self._breaches = [each for index in range(len(study.guardrails)) for each in breaches_of(study, index)]
        if started.recheck:
            self._breaches = [_against_the_promotion(each) if each.worse_by else each for each in self._breaches]
        # A promotion that broke a relative guardrail is likely to be the better in the objective.
        self._stops_worse = study.rollout.stop_worse and not (started.recheck and study.has_relative_guardrail)
        is_adaptive = study.sampling.is_adaptive and not self._confirms
        self.adaptive_stopping = AdaptiveStoppingCheck(study, started.configuration) if is_adaptive else None
        self.alarm: StoppingCheck | None = None

    def begin_step(self, step: int, has_candidate_events: bool) -> None:
        steps = self._started.steps
        quota = steps[step]
        if quota.share == 1 and not self._pairs:
            tolerated = (each.cost.beyond_baseline(each.reading().baseline) for each in self.guardrails if each.cost)
            self._costs += filter(None, list(tolerated))
        self._checks: list[StoppingCheck] = [*self._costs, self.harm, *self._warm_up]
        if step and all(0 < each.share < 1 for each in steps[step - 1 : step + 1]):
            self.harm.begin_period()
        if step and not self._pairs and quota.candidate and has_candidate_events:
            self._checks += [each.cost.for_a_step(quota.candidate) for each in self.guardrails if each.cost]
        if 0 < quota.share < 1:
            self._add_comparisons(quota.candidate)
        if self.adaptive_stopping:
            self.adaptive_stopping.may_stop = step + 1 == len(steps)
            self._checks.append(self.adaptive_stopping)

    def events_to_look(self, is_warming: bool) -> tuple[list[int], list[int]]:
        """The candidate's events until each check's next look: after the warm-up, and in all."""
        capped = [self.harm.events_to_look] if self.harm.allowance < math.inf else []
        warm = [each.events_to_look for each in self._checks if each is not self.harm and each not in self._warm_up]
        return warm + capped, capped + [each.events_to_look for each in self._warm_up] if is_warming else []

    def events_to_alarm(self, trial_slice: TrialSlice, steps: Integers) -> int:
        """Returns how many events `add` would add, and adds none."""
        return events_to_alarm(self._checks, self._samples, trial_slice, steps)

    def add(self, trial_slice: TrialSlice, steps: Integers) -> TrialSlice:
        """Adds events, up to the first alarm at most, and returns them. `steps` has each event's step."""
        trial_slice, alarm = add_until_alarm(self._checks, self._samples, trial_slice, steps)
        self.alarm = alarm or self.alarm
        for estimate in filter(None, (each.estimate for each in self.guardrails)):
            estimate.add(trial_slice)
        return trial_slice

    def pairs(self) -> Integers | None:
        """If the arms take turns: each sampled event's pair of blocks, which is negative before the first."""
        events = self.sample.events() if self.sample and self._pairs else None
        return np.asarray((events.steps - len(self._started.steps) % 2) // 2) if events else None

    def after_blocks(self, finished_steps: int) -> TrialEnding | None:
        """Where the arms take turns, compares them after each pair of blocks. Returns the ending, if there is one."""
        finished, is_odd = divmod(finished_steps - len(self._started.steps) % 2, 2)
        if not (self.sample and self._pairs) or is_odd or finished < MIN_PAIRS:
            return None
        events, pairs = self.sample.events(), self.pairs()
        levels = [(each, each.alpha / (self._pairs - MIN_PAIRS + 1)) for each in self._breaches]
        if self._stops_worse and MIN_PAIRS < finished < self._pairs:
            levels.append((inferiority(self._study, ALPHA, INFERIOR), ALPHA / self._pairs))
        return next(filter(None, (breach.found_in(events, level, pairs) for breach, level in levels)), None)

    def _new_sample(self) -> EventSample:
        study, started = self._study, self._started
        capacity: float = MAX_EVENTS
        if self._confirms:
            is_timed = any(step.seconds for step in started.steps)
            capacity = max(MAX_EVENTS, 4 * study.confirmation_samples) if is_timed else math.inf
            capacity = capacity if study.objective.is_mean else min(capacity, MAX_CONFIRMATION_EVENTS)
        return EventSample(study, (started.baseline, started.configuration), capacity)

    def _add_guardrail(self, index: int, search: SearchState, has_small_control: bool) -> None:
        study, started, check = self._study, self._started, None
        earlier = search.baseline_value(index) if has_small_control else Summary()
        if cost := study.cost_of(study.guardrails[index]):
            earlier_cost = search.baseline_cost(index) if has_small_control else Summary()
            check = CostCheck(
                study, index, started.levels[index], started.samples, earlier_cost, search.dependence(index)
            )
            self._costs.append(check)
            if cost.is_rate and (study.sampling.warmup or study.sampling.warmup_seconds):
                self._warm_up.append(WarmUpCheck(cost, index, started.steps, search.baseline_cost(index)))
        self.guardrails.append(GuardrailCheck(study, index, check, self.sample, earlier))

    def _add_comparisons(self, planned: int) -> None:
        if self.sample:
            share = 1 / sum(0 < each.share < 1 for each in self._started.steps)
            self._checks += [BreachCheck(each, self.sample, planned, share) for each in self._breaches]
        if self._stops_worse and self._study.objective.is_mean:
            self._checks.append(InferiorityCheck(self._study, planned))
        elif self._stops_worse and self.sample:
            self._checks.append(BreachCheck(inferiority(self._study, ALPHA, INFERIOR), self.sample, planned, 1.0))


def _against_the_promotion(breach: Breach) -> Breach:
    """In a recheck the promotion is the control, and the former baseline wins if the promotion breaks the margin."""

    def ending(control: float, candidate: float, events: int) -> TrialEnding:
        return TrialEnding("completed", Reason.GUARDRAIL, breach.ending(control, candidate, events).reason)

    return replace(breach, swaps_arms=True, ending=ending)
