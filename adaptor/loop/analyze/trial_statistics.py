"""The statistics of one open trial, and the checks that may stop it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np

from adaptor.core.arrays import Integers, Mask
from adaptor.core.events import EventDemand
from adaptor.loop.analyze.adaptive_stopping import AdaptiveStoppingCheck
from adaptor.loop.analyze.checks import StoppingCheck, TrialSlice, earliest_alarm
from adaptor.loop.analyze.confirmation import Confirmation
from adaptor.loop.analyze.early_stopping import HarmCap, InferiorityCheck
from adaptor.loop.analyze.guardrail import GuardrailCheck
from adaptor.loop.analyze.warm_up import WarmUpCheck
from adaptor.loop.knowledge.journal import ArmRecord, Elapsed, TrialStarted
from adaptor.loop.knowledge.search_state import SearchState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL, trial_tag
from adaptor.loop.monitor.invalid_events import InvalidEvents
from adaptor.loop.monitor.parser import PLAIN, TESTED, UNKNOWN, EventParser, ParsedEvents
from adaptor.loop.monitor.situation_mix import SituationMix
from adaptor.loop.monitor.step_timer import Wait
from adaptor.stats.repeats import RecentValues
from adaptor.stats.running import RunningSummary
from adaptor.stats.sketch import QuantileSketch
from adaptor.stats.summary import Summary
from adaptor.study import Study

TIMED_DEMAND = 1000
"""The most events that a step asks for at once while it only waits for its time to pass."""
_NO_SLOT = -1


class TrialStatistics:
    def __init__(self, study: Study, started: TrialStarted, parser: EventParser, search: SearchState) -> None:
        self.started, self._study, self._situation = started, study, parser.code_of(started.situation)
        # A slot is one arm in one step.
        slots = [(step, arm) for step in range(len(started.steps)) for arm in (CONTROL, CANDIDATE)]
        self._slots = {trial_tag(started.trial, *slot): index for index, slot in enumerate(slots)}
        self._warmup = [started.steps[step].warmup for step, _ in slots]
        self._warmed = [0] * len(slots)
        self._tested = [RunningSummary() for _ in slots]
        self._plain = (RunningSummary(), RunningSummary())
        self._exposed = (RunningSummary(), RunningSummary())
        self._zeros = [0, 0]
        self._sketches = (QuantileSketch(), QuantileSketch())
        self._recent = (RecentValues(), RecentValues())
        self._mixes = [SituationMix(self._situation, parser) for _ in (CONTROL, CANDIDATE)]
        self.invalid_events = (InvalidEvents(study), InvalidEvents(study))
        alone = not study.rollout.control_gets_at_least_half
        self.guardrail_checks = [
            GuardrailCheck(study, index, level, started.samples, earlier, search.dependence(index))
            for index, level in enumerate(started.levels)
            for earlier in [search.baseline_cost(index) if alone else Summary()]
        ]
        self._warm_up_checks = [
            WarmUpCheck(study, index, started.steps, search.baseline_cost(index))
            for index, guardrail in enumerate(study.guardrails)
            if (study.sampling.warmup or study.sampling.warmup_seconds) and guardrail.statistic == "rate"
        ]
        self.harm = HarmCap(study.objective.sign, search.plain_control if alone else Summary())
        confirms = started.phase == "confirmation"
        self.searched = [search.measured(each) for each in (started.baseline, started.configuration) if confirms]
        """For a confirmation: what the search measured of the baseline and of the candidate."""
        self.confirmation = Confirmation(study, started.steps) if confirms else None
        adaptive = study.sampling.is_adaptive and not confirms
        self.adaptive_stopping = AdaptiveStoppingCheck(study.sampling.adaptive.thresholds) if adaptive else None
        self.alarm: StoppingCheck | None = None
        self.observers: list[Callable[[TrialSlice], None]] = []
        """Callbacks that get the events as they are counted."""
        self.begin_step(0)

    def begin_step(self, step: int) -> None:
        self.step, quota = step, self.started.steps[step]
        self._quota = [quota.control, quota.candidate]
        self._warmup_seconds, self._seconds = quota.warmup_seconds, quota.seconds
        self._checks: list[StoppingCheck] = [*self.guardrail_checks, self.harm, *self._warm_up_checks]
        if step and all(0 < each.share < 1 for each in self.started.steps[step - 1 : step + 1]):
            self.harm.begin_period()
        if step and not self.confirmation and quota.candidate and self.count(CANDIDATE):
            self._checks += [check.for_a_step(quota.candidate) for check in self.guardrail_checks]
        if self._study.rollout.stop_worse and 0 < quota.share < 1:
            self._checks.append(InferiorityCheck(self._study, quota.candidate))
        if self.adaptive_stopping:
            self.adaptive_stopping.may_stop = step + 1 == len(self.started.steps)
            self._checks.append(self.adaptive_stopping)

    def warm_up_again(self) -> None:
        """Repeats the warm-up when the trial resumes, since the system has had the baseline meanwhile."""
        self.alarm = None  # It can be set only by events that an earlier version of the rules let pass.
        self._warmup[2 * self.step : 2 * self.step + 2] = [self._study.sampling.warmup] * 2
        self._warmup_seconds = max(step.warmup_seconds for step in self.started.steps)

    @property
    def wait(self) -> Wait | None:
        seconds = self._warmup_seconds or self._seconds
        return Wait(self.started.trial, self.step, seconds, self._warmup_seconds > 0) if seconds else None

    @property
    def seconds_left(self) -> float:
        return self._seconds + sum(step.seconds for step in self.started.steps[self.step + 1 :])

    def elapse(self, entry: Elapsed) -> None:
        if entry.warm_up:
            self._warmup_seconds = 0.0
            # Each arm's next event may have begun within the warm-up, as a long benchmark run does.
            for slot in (2 * self.step + CONTROL, 2 * self.step + CANDIDATE):
                self._warmup[slot] = max(self._warmup[slot], 1)
            return
        self._seconds = max(self._seconds - entry.seconds, 0.0)
        # Each arm must report once more, so that a candidate that has died meanwhile does not complete.
        for arm in (CONTROL, CANDIDATE):
            if self._quota[arm] and not self._seconds:
                self._quota[arm] = max(self._quota[arm], self._tested[2 * self.step + arm].count + 1)

    def situation_changed(self) -> None:
        """Discounts the events that it took to detect a change of situation, since neither arm caused them."""
        for invalid, mix in zip(self.invalid_events, self._mixes, strict=True):
            invalid.discount_streak()
            mix.situation_changed()
        if self.confirmation:
            self.confirmation.forget_other_situations()

    def take_late(self, batch: ParsedEvents) -> int:
        """Like `take`, for events that arrive after the trial's situation has ended.

        They count for guardrails and harm only.
        """
        slots = self._slots_of(batch)
        arms, never = (slots % 2 == CONTROL, slots % 2 == CANDIDATE), np.zeros(len(batch), dtype=np.bool_)
        return len(self._check(TrialSlice(batch, *arms, ~self._warming(slots), never, never)).batch)

    def take(self, batch: ParsedEvents) -> int:
        """Counts events up to the end of the step or the first alarm, and returns how many it counted."""
        slots = self._slots_of(batch)
        warming = self._warming(slots)
        arms = [(slots != _NO_SLOT) & (slots % 2 == arm) for arm in (CONTROL, CANDIDATE)]
        here = (batch.situations == self._situation) | (batch.situations == UNKNOWN)
        stop = self._end_of_step(slots, batch.valid & here & ~warming)
        for invalid, own in zip(self.invalid_events, arms, strict=True):
            stop = min(stop, invalid.events_until_limit(batch, own & ~warming, here))
        trial_slice = TrialSlice(batch, arms[CONTROL], arms[CANDIDATE], ~warming, here, slots // 2 == self.step)
        trial_slice = self._check(trial_slice[:stop])
        stop = len(trial_slice.batch)
        for slot, count in Counter(slots[:stop][warming[:stop]].tolist()).items():
            self._warmup[slot] = max(self._warmup[slot] - count, 0)
            self._warmed[slot] += count
        self._score(trial_slice, slots[:stop])
        return stop

    def missing(self, step: int, arm: int) -> int:
        """Returns how many events this step still needs of this arm, including the warm-up."""
        planned, is_current = self.started.steps[step], step == self.step
        quota = self._quota[arm] if is_current else (planned.control, planned.candidate)[arm]
        missing = quota - self._tested[2 * step + arm].count
        if is_current and self._seconds:
            missing = max(missing, min(quota, TIMED_DEMAND))
        return missing + self._warmup[2 * step + arm] if missing > 0 else 0

    def received(self, arm: int) -> int:
        """Returns how many events of this arm the current step has scored or used as warm-up."""
        return self._tested[2 * self.step + arm].count + self._warmed[2 * self.step + arm]

    def missing_in_trial(self, arm: int) -> int:
        return sum(self.missing(step, arm) for step in range(self.step, len(self.started.steps)))

    def demand(self, total: int) -> EventDemand:
        wanted = []
        capped: list[StoppingCheck] = [self.harm] if self.harm.allowance < np.inf else []
        checks = [check for check in self._checks if check is not self.harm and check not in self._warm_up_checks]
        for arm, looking in ((CONTROL, []), (CANDIDATE, [*checks, *capped])):
            counts = [self.invalid_events[arm].events_to_limit, *(check.events_to_look for check in looking)]
            wanted.append(min(self._warmup[2 * self.step + arm] + min(counts), self.missing(self.step, arm) or total))
        if self._warmup[2 * self.step + CANDIDATE] or self._warmup_seconds:
            capped += self._warm_up_checks
            wanted[CANDIDATE] = min([wanted[CANDIDATE], *(check.events_to_look for check in capped)])
        missing = self.missing(self.step, CONTROL), self.missing(self.step, CANDIDATE)
        return EventDemand(candidate=wanted[CANDIDATE], control=wanted[CONTROL], total=total, missing=missing)

    def count(self, arm: int) -> int:
        return self._plain[arm].count

    def record(self, arm: int) -> ArmRecord:
        tested = sum((running.summary for running in self._tested[arm::2]), Summary())
        plain, quantiles = self._plain[arm].summary, self._sketches[arm].quantiles
        return ArmRecord(
            tested=tested,
            plain=plain,
            unscored=self.invalid_events[arm].count,
            quantiles=quantiles,
            exposed=self._exposed[arm].summary,
            zeros=self._zeros[arm],
            repeats=self._recent[arm].repeats,
        )

    @property
    def varying(self) -> tuple[str, ...]:
        """The situation variables that vary by request.

        The control decides, since a candidate may itself change them.
        """
        return self._mixes[CONTROL if self._exposed[CONTROL].count else CANDIDATE].varying

    def summaries_by_step(self) -> list[tuple[Summary, Summary]]:
        summaries = [running.summary for running in self._tested]
        return list(zip(summaries[CONTROL::2], summaries[CANDIDATE::2], strict=True))

    def _warming(self, slots: Integers) -> Mask:
        warming: Mask = (slots // 2 == self.step) & (self._warmup_seconds > 0)
        for slot, left in enumerate(self._warmup):
            if left:
                warming[np.flatnonzero(slots == slot)[:left]] = True
        return warming

    def _end_of_step(self, slots: Integers, scored: Mask) -> int:
        end = 0
        for arm in () if self._seconds else (CONTROL, CANDIDATE):
            if missing := self.missing(self.step, arm):
                own = np.flatnonzero(scored & (slots == 2 * self.step + arm))
                needed = missing - self._warmup[2 * self.step + arm]
                end = max(end, int(own[needed - 1]) + 1 if needed <= len(own) else len(slots))
        return end or len(slots)

    def _slots_of(self, batch: ParsedEvents) -> Integers:
        return np.array([self._slots.get(tag, _NO_SLOT) for tag in batch.tags], dtype=np.int64)

    def _check(self, trial_slice: TrialSlice) -> TrialSlice:
        """Adds the events up to the first alarm to every check, and returns those events."""
        if alarm := earliest_alarm(self._checks, trial_slice):
            stop, self.alarm = alarm
            trial_slice = trial_slice[:stop]
        for add in (*(check.add for check in self._checks), *self.observers):
            add(trial_slice)
        batch, measured = trial_slice.batch, trial_slice.batch.measured
        for arm, own in enumerate((trial_slice.control, trial_slice.candidate)):
            self._exposed[arm].add(batch.values[PLAIN, own & measured])
            if self._study.situation:
                self._mixes[arm].add(batch, own)
        return trial_slice

    def _score(self, trial_slice: TrialSlice, slots: Integers) -> None:
        batch, scored = trial_slice.batch, trial_slice.scored
        for arm, own in enumerate((trial_slice.control & trial_slice.warm, trial_slice.candidate & trial_slice.warm)):
            self.invalid_events[arm].add(batch, own, trial_slice.here)
            if self._study.objective.transform == "log":
                self._zeros[arm] += int((batch.values[PLAIN, own & trial_slice.here] <= 0).sum())
            places = np.flatnonzero(own & scored)
            tested, own_slots = batch.values[TESTED, places], slots[places]
            for series in (self._plain[arm], self._sketches[arm], self._recent[arm]):
                series.add(batch.values[PLAIN, places])
            for slot in set(own_slots.tolist()):
                self._tested[slot].add(tested[own_slots == slot])
        if self.confirmation:
            self.confirmation.add(trial_slice, slots)
