"""The statistics of one open trial: which of its events count, and what each arm has measured."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from adaptor.core.arrays import Integers, Mask
from adaptor.core.events import EventDemand
from adaptor.loop.analyze.checks import TrialSlice
from adaptor.loop.analyze.confirmation import Confirmation
from adaptor.loop.analyze.estimates import Estimate, SampledHarmCap, StreamingArms
from adaptor.loop.analyze.trial_checks import TrialChecks
from adaptor.loop.knowledge.journal import ArmRecord, Elapsed, TrialStarted
from adaptor.loop.knowledge.search_state import SearchState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL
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
        self.started, self.study, self._situation = started, study, parser.code_of(started.situation)
        # A slot is one arm in one step.
        slots = [(step, arm) for step in range(len(started.steps)) for arm in (CONTROL, CANDIDATE)]
        self._slots = {started.tag(*slot): index for index, slot in enumerate(slots)}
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
        self.checks = TrialChecks(study, started, search)
        self.guardrail_checks, self.harm, sample = self.checks.guardrails, self.checks.harm, self.checks.sample
        self._objective = Estimate(study.statistic, sample, True) if sample and not study.objective.is_mean else None
        """For a percentile or a formula. The running summaries are then of its first field, and give only counts."""
        self._recorded = {label: StreamingArms(statistic) for label, statistic in study.recorded.items()}
        confirms = started.phase == "confirmation"
        self.searched = [search.measured(each) for each in (started.baseline, started.configuration) if confirms]
        """For a confirmation: what the search measured of the baseline and of the candidate."""
        self.confirmation = Confirmation(study, started.steps, sample) if confirms and sample else None
        self.observers: list[Callable[[TrialSlice], None]] = []
        """Callbacks that get the events as they are counted."""
        self.begin_step(0)

    def begin_step(self, step: int) -> None:
        self.step, quota = step, self.started.steps[step]
        self._quota = [quota.control, quota.candidate]
        self._warmup_seconds, self._seconds = quota.warmup_seconds, quota.seconds
        self.checks.begin_step(step, self.count(CANDIDATE) > 0)

    def warm_up_again(self) -> None:
        """Repeats the warm-up when the trial resumes, since the system has had the baseline meanwhile."""
        self.checks.alarm = None  # It can be set only by events that an earlier version of the rules let pass.
        self._warmup[2 * self.step : 2 * self.step + 2] = [self.study.sampling.warmup] * 2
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
        return len(self._check(*self._slice_of(batch, late=True)).batch)

    def take(self, batch: ParsedEvents, past_the_step: bool = False) -> int:
        """Counts events up to the end of the step or the first alarm, and returns how many it counted.

        A member of a group counts `past_the_step`, while it waits for the others.
        """
        trial_slice, slots = self._slice_of(batch)
        stop = len(batch) if past_the_step else self._end_of_step(slots, trial_slice.scored)
        trial_slice = self._check(trial_slice[: min(stop, self._events_to_invalid_limit(trial_slice))], slots)
        stop = len(trial_slice.batch)
        self._score(trial_slice, slots[:stop])
        return stop

    def events_to_alarm(self, batch: ParsedEvents, late: bool) -> int:
        """Returns how many events `take` would count past the step, or `take_late` would. It counts none."""
        trial_slice, slots = self._slice_of(batch, late)
        stop = len(batch) if late else self._events_to_invalid_limit(trial_slice)
        return self.checks.events_to_alarm(trial_slice[:stop], slots // 2)

    def events_to_end_of_step(self, batch: ParsedEvents) -> int:
        """Returns how many of these events it takes to fill the step, or their number if they do not."""
        trial_slice, slots = self._slice_of(batch)
        return self._end_of_step(slots, trial_slice.scored)

    @property
    def candidate_tag(self) -> str:
        return self.started.tag(self.step, CANDIDATE)

    @property
    def exposed_events(self) -> int:
        """The candidate's events that count for harm."""
        return self._exposed[CANDIDATE].count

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
        looks, in_warm_up = self.checks.events_to_look(
            bool(self._warmup[2 * self.step + CANDIDATE] or self._warmup_seconds)
        )
        for arm, looking in ((CONTROL, []), (CANDIDATE, looks)):
            count = min([self.invalid_events[arm].events_to_limit, *looking])
            wanted.append(min(self._warmup[2 * self.step + arm] + count, self.missing(self.step, arm) or total))
        wanted[CANDIDATE] = min([wanted[CANDIDATE], *in_warm_up])
        missing = self.missing(self.step, CONTROL), self.missing(self.step, CANDIDATE)
        return EventDemand(candidate=wanted[CANDIDATE], control=wanted[CONTROL], total=total, missing=missing)

    def count(self, arm: int) -> int:
        return self._plain[arm].count

    def record(self, arm: int) -> ArmRecord:
        tested = sum((running.summary for running in self._tested[arm::2]), Summary())
        plain, exposed, objective = self._plain[arm].summary, self._exposed[arm].summary, self.study.objective
        if self._objective and isinstance(self.harm, SampledHarmCap):
            plain, exposed = self._objective.summary(arm), self.harm.exposed(arm)
            tested = self._objective.summary(arm, log=True) if objective.transform == "log" else plain
        configuration = (self.started.baseline, self.started.configuration)[arm]
        recorded = {label: each.value(arm, configuration) for label, each in self._recorded.items()}
        has_values = objective.metric is not None and objective.metric not in self.study.sampling.histograms
        return ArmRecord(
            tested=tested,
            plain=plain,
            unscored=self.invalid_events[arm].count,
            quantiles=self._sketches[arm].quantiles if has_values else (),
            exposed=exposed,
            zeros=self._zeros[arm],
            repeats=self._recent[arm].repeats,
            recorded={label: value for label, value in recorded.items() if not math.isnan(value)},
        )

    def is_constant(self, arm: int) -> bool:
        """Whether all of the arm's scored events have the same value."""
        return not self._plain[arm].summary.squares

    @property
    def varying(self) -> tuple[str, ...]:
        """The situation variables that vary by request.

        The control decides, since a candidate may itself change them.
        """
        return self._mixes[CONTROL if self._exposed[CONTROL].count else CANDIDATE].varying

    def summaries_by_step(self) -> list[tuple[Summary, Summary]]:
        if self._objective:
            return self._objective.summaries_by_step(self.study.objective.transform == "log")
        summaries = [running.summary for running in self._tested]
        return list(zip(summaries[CONTROL::2], summaries[CANDIDATE::2], strict=True))

    def _slice_of(self, batch: ParsedEvents, late: bool = False) -> tuple[TrialSlice, Integers]:
        """Also returns each event's slot."""
        slots = np.array([self._slots.get(tag, _NO_SLOT) for tag in batch.tags], dtype=np.int64)
        control, candidate = ((slots != _NO_SLOT) & (slots % 2 == arm) for arm in (CONTROL, CANDIDATE))
        here, current = (batch.situations == self._situation) | (batch.situations == UNKNOWN), slots // 2 == self.step
        if late:
            here = current = np.zeros(len(batch), dtype=np.bool_)
        return TrialSlice(batch, control, candidate, ~self._warming(slots), here, current), slots

    def _events_to_invalid_limit(self, trial_slice: TrialSlice) -> int:
        return min(
            invalid.events_until_limit(trial_slice.batch, own & trial_slice.warm, trial_slice.here)
            for invalid, own in zip(self.invalid_events, (trial_slice.control, trial_slice.candidate), strict=True)
        )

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

    def _check(self, trial_slice: TrialSlice, slots: Integers) -> TrialSlice:
        """Adds the events to the checks and to the warm-up, as far as the checks take them. Returns these events."""
        trial_slice = self.checks.add(trial_slice, slots // 2)
        for slot, count in Counter(slots[: len(trial_slice.batch)][~trial_slice.warm].tolist()).items():
            self._warmup[slot] = max(self._warmup[slot] - count, 0)
            self._warmed[slot] += count
        for observe in self.observers:
            observe(trial_slice)
        batch, measured = trial_slice.batch, trial_slice.batch.measured
        for arm, own in enumerate((trial_slice.control, trial_slice.candidate)):
            self._exposed[arm].add(batch.values[PLAIN, own & measured])
            if self.study.situation:
                self._mixes[arm].add(batch, own)
        return trial_slice

    def _score(self, trial_slice: TrialSlice, slots: Integers) -> None:
        batch, scored = trial_slice.batch, trial_slice.scored
        for arm, own in enumerate((trial_slice.control & trial_slice.warm, trial_slice.candidate & trial_slice.warm)):
            self.invalid_events[arm].add(batch, own, trial_slice.here)
            if self.study.objective.logs_events:
                self._zeros[arm] += int((batch.values[PLAIN, own & trial_slice.here] <= 0).sum())
            places = np.flatnonzero(own & scored)
            tested, own_slots = batch.values[TESTED, places], slots[places]
            for series in (self._plain[arm], self._sketches[arm], self._recent[arm]):
                series.add(batch.values[PLAIN, places])
            for slot in set(own_slots.tolist()):
                self._tested[slot].add(tested[own_slots == slot])
        for estimate in filter(None, (self._objective, *self._recorded.values())):
            estimate.add(trial_slice)
        if self.confirmation:
            self.confirmation.add(trial_slice, slots)
