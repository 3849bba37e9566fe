"""The drift monitor: watches a situation's baseline after its verdict.

Events are tested one window at a time. Window k gets the fraction 1 / (k (k + 1)) of alpha. These fractions sum to 1,
so the probability of any false alarm stays below alpha however long the run is.
"""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from adaptor.core.arrays import Mask
from adaptor.core.events import EventDemand
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import StoppingCheck, TrialSlice
from adaptor.loop.analyze.cost_check import CostCheck
from adaptor.loop.analyze.data_quality import mixed_situations
from adaptor.loop.analyze.design_effect import DesignEffect
from adaptor.loop.analyze.estimates import Estimate
from adaptor.loop.analyze.event_sample import MAX_EVENTS, EventSample
from adaptor.loop.analyze.guardrail import GuardrailCheck
from adaptor.loop.analyze.holdback import HOLDBACK_ENDS, holdback_checks, holdback_window
from adaptor.loop.analyze.sample_checks import add_until_alarm
from adaptor.loop.analyze.window_levels import level_of, objective_shift, sampled_level, seems_broken
from adaptor.loop.knowledge.journal import Alarmed, Entry, GuardrailReading, Stamp, Watching
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL
from adaptor.loop.monitor.invalid_events import InvalidEvents
from adaptor.loop.monitor.parser import PLAIN, TESTED, UNKNOWN, EventParser, ParsedEvents
from adaptor.loop.monitor.situation_mix import SituationMix
from adaptor.loop.monitor.step_timer import Wait
from adaptor.stats.inference.attrition import Attrition, attrition_p
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.stats.running import RunningSummary
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.goals import events_needed

LASTING_WINDOWS = 3
"""The number of consecutive windows that a shift must last before it raises an alarm."""
MIN_ATTRITION_RISE = 0.05
"""The rise in the share of rejected events that rolls a promotion back."""
SHORT_WINDOW = 100
SHORT_WINDOW_HOLDBACK = 25
"""With a holdback, a short window also lasts until that is expected to have this many events."""
EVENTS_PER_CHECKPOINT = 100_000
"""The journal gets a checkpoint after about this many events, so that a restart reads no more than that again."""


class DriftMonitor:
    def __init__(self, study: Study, checkpoint: Watching, parser: EventParser, state: StudyState) -> None:
        self._study, self._search, self._tag = study, state.current_search, state.baseline_tag
        self._situation, self._parser = parser.code_of(checkpoint.situation), parser
        self._mixed_windows = 0
        self.varying: tuple[str, ...] = ()
        """The situation variables that varied from request to request in the last window."""
        self._promoted = state.former_baseline is not None
        # With no promotion to roll back and no trial allowed, a guardrail's alarm could only lead to the same alarm
        # again.
        guarded = study.guardrails if self._promoted or state.current_search.trials else ()
        self._guarded = {index: state.reference_readings(index) for index in range(len(guarded))}
        """What the trials measured of each guardrail that is watched, by its index."""
        self._configurations = state.former_baseline or state.baseline, state.baseline
        self.holdback_share = checkpoint.holdback
        self._controls = 0
        """The holdback's events in this window."""
        self._holdback_tags = state.holdback_tags(checkpoint.situation) if checkpoint.holdback else None
        self._size = max(min(max(study.confirmation_samples, 200), 2000), 2 * events_needed(study, study.statistic))
        self._short_window = SHORT_WINDOW
        if checkpoint.holdback:
            self._size = max(self._size, holdback_window(study, checkpoint.holdback))
            self._short_window = max(SHORT_WINDOW, round(SHORT_WINDOW_HOLDBACK / checkpoint.holdback))
        self._windows, self._reference, self._run = checkpoint.windows, checkpoint.reference, checkpoint.run
        self._breaches = checkpoint.breaches
        self._warmup = 0 if checkpoint.windows else study.sampling.warmup
        self._warmup_seconds = 0.0 if checkpoint.windows else study.sampling.warmup_seconds
        self._invalid_events = InvalidEvents(study)
        self._alarm: StoppingCheck | None = None
        self._fault: str | None = None
        self._due = False
        self._open_window()

    def warm_up_again(self) -> None:
        self._warmup, self._alarm = self._study.sampling.warmup, None
        self._warmup_seconds = self._study.sampling.warmup_seconds

    @property
    def wait(self) -> Wait | None:
        return Wait(None, 0, self._warmup_seconds, warm_up=True) if self._warmup_seconds else None

    def end_timed_warm_up(self) -> None:
        """The next event may have begun within the warm-up, so it is not scored either."""
        self._warmup_seconds, self._warmup = 0.0, max(self._warmup, 1)

    def take(self, batch: ParsedEvents) -> int:
        here = (batch.situations == self._situation) | (batch.situations == UNKNOWN)
        control, tagged = self._arms(batch)
        warming = np.flatnonzero(tagged & here)[: None if self._warmup_seconds else self._warmup]
        warm = np.ones(len(batch), dtype=np.bool_)
        warm[warming] = False
        own = tagged & here & warm
        counted_if_invalid = own if self._promoted else own & batch.valid
        window_ends = np.flatnonzero(own & batch.valid)[self._events_to_a_restart - 1 :][:1] + 1
        until_limit = self._invalid_events.events_until_limit(batch, counted_if_invalid, here)
        # A source of time windows gives the holdback as many events as the promotion, whatever its share.
        most_controls = math.ceil(2 * self._size * self.holdback_share) if self.holdback_share else len(batch) + 1
        filled = np.flatnonzero(control)[most_controls - self._controls - 1 :][:1] + 1
        stop = int(min([until_limit, *window_ends.tolist(), *filled.tolist()]))
        if self._warmup or self._warmup_seconds:  # The holdback's events count once the watched baseline's do.
            ends = not self._warmup_seconds and len(warming) == self._warmup
            warm &= ~control | (np.arange(len(batch)) > (warming[-1] if ends else len(batch)))
        current = control | tagged
        if self.holdback_share:  # The baseline's own tag is from a time without the holdback, and so has no control.
            current &= np.array([tag != self._tag for tag in batch.tags], dtype=np.bool_)
        trial_slice = TrialSlice(batch, control, tagged, warm, here, current)[:stop]
        trial_slice, self._alarm = add_until_alarm(self._checks, self._sample, trial_slice, current[:stop] - 1)
        stop = len(trial_slice.batch)
        self._warmup = max(self._warmup - int((warming < stop).sum()), 0)
        self._invalid_events.add(trial_slice.batch, counted_if_invalid[:stop], here[:stop])
        loss, scored = self._study.objective.sign * trial_slice.batch.values[TESTED], trial_slice.scored & tagged[:stop]
        # A zero that the log transform cannot score is a measurement, and no failure.
        is_zero = (batch.values[PLAIN] == 0) & self._study.objective.is_mean
        self._window_events += int((own & (batch.valid | ~is_zero))[:stop].sum())
        if self._study.situation:
            self._mix.add(trial_slice.batch, trial_slice.candidate)
        self._loss.add(loss[scored])
        self._controls += int(trial_slice.control.sum())
        self._design_effect.add(loss, trial_slice, scored)
        for estimate in filter(None, (self._objective, *(check.estimate for check in self._guardrails))):
            estimate.add(trial_slice)
        if self._alarm:
            return stop
        if self._loss.count >= self._size or self._controls >= most_controls:
            self._close_window()
        elif stop in window_ends:
            self._restarting = self._with_moved_bounds(self._new_costs())
        return stop

    def demand(self, total: int) -> EventDemand:
        counts = [self._events_to_a_restart, self._invalid_events.events_to_limit]
        counts += [check.events_to_look for check in self._checks]
        return EventDemand(total, total, min(total, self._warmup + min(counts)))

    @property
    def readings(self) -> list[GuardrailReading]:
        """Each guardrail's reading in this window. The watched baseline is stored as the candidate."""
        return [check.reading() for check in self._guardrails]

    def entries(self, at: Stamp) -> list[Entry]:
        situation, ending = self._search.situation, self._alarm and self._alarm.ending()
        invalid = self._invalid_events.description if self._invalid_events.events_to_limit <= 0 else None
        if harm := ending.reason if ending and ending.code is Reason.GUARDRAIL else invalid or self._fault:
            return [Alarmed(at=at, situation=situation, cause="harm", reason=harm)]
        if ending and ending.code is HOLDBACK_ENDS:
            return [self.without_holdback(f"{ending.reason}", at)]
        if ending:
            return [Alarmed(at=at, situation=situation, cause="worse", reason=f"{ending.reason}")]
        lasted = f"for {LASTING_WINDOWS * self._size:,} events"
        if self._breaches >= LASTING_WINDOWS:
            reason = f"a guardrail has been beyond its margin over the former baseline {lasted}"
            return [Alarmed(at=at, situation=situation, cause="worse", reason=reason)]
        if abs(self._run) >= LASTING_WINDOWS:
            cause: Literal["worse", "better"] = "worse" if self._run > 0 else "better"
            reason = f"the {self._study.objective.label} has been {cause} {lasted}"
            return [Alarmed(at=at, situation=situation, cause=cause, reason=reason)]
        if not self._due:
            return []
        counts = {"windows": self._windows, "run": self._run, "breaches": self._breaches}
        return [Watching(at=at, situation=situation, reference=self._reference, holdback=self.holdback_share, **counts)]

    def without_holdback(self, reason: str, at: Stamp) -> Watching:
        """Returns the entry that ends the holdback, and with it the window."""
        return Watching(at=at, situation=self._search.situation, windows=self._windows + 1, reason=reason)

    def _arms(self, batch: ParsedEvents) -> tuple[Mask, Mask]:
        """Marks the events of the holdback, and those of the watched baseline."""
        arms = dict(zip(self._holdback_tags or (), (CONTROL, CANDIDATE), strict=False)) | {self._tag: CANDIDATE}
        arm = np.array([arms.get(tag, -1) for tag in batch.tags], dtype=np.int64)
        return arm == CONTROL, arm == CANDIDATE

    def _open_window(self) -> None:
        study = self._study
        self._controls = 0
        self._share = 1 / ((self._windows + 1) * (self._windows + 2))
        self._loss, self._design_effect = RunningSummary(), DesignEffect()
        self._window_events, self._mix = 0, SituationMix(self._situation, self._parser)
        is_plain = study.objective.is_mean and all(each.is_plain for each in study.guardrails)
        sample = None if is_plain and not self.holdback_share else EventSample(study, self._configurations, MAX_EVENTS)
        self._sample, costs = sample, self._new_costs()
        self._guardrails = [
            GuardrailCheck(study, index, costs.get(index), sample, Summary()) for index in self._guarded
        ]
        self._objective = Estimate(study.statistic, sample, True) if sample and not study.objective.is_mean else None
        # One set of checks spans the window, to detect a small excess. One restarts often, to detect a sudden one.
        self._spanning, self._restarting = self._with_moved_bounds(costs), self._with_moved_bounds(self._new_costs())
        self._of_holdback: list[StoppingCheck] = []
        if sample and self.holdback_share:
            protecting = self._new_costs().values()
            self._of_holdback = holdback_checks(study, sample, self._size, self._share, protecting, self.holdback_share)

    def _new_costs(self) -> dict[int, CostCheck]:
        share, checks = self._share / 2 / math.ceil(self._size / LOOK_EVERY), {}
        for index, readings in self._guarded.items():
            if cost := self._study.cost_of(self._study.guardrails[index]):
                costs = [own for each in readings if (own := each.cost or each).label == cost.label]
                earlier = sum((each.control for each in costs if not self.holdback_share), Summary())
                dependence = costs[-1].dependence if costs else 1.0
                checks[index] = CostCheck(self._study, index, cost.alpha * share, self._size, earlier, dependence)
                checks[index].holdback = self.holdback_share
        return checks

    def _with_moved_bounds(self, costs: dict[int, CostCheck]) -> list[CostCheck]:
        moved = (
            check.beyond_baseline(self._former(index)) for index, check in costs.items() if not self.holdback_share
        )
        return [*costs.values(), *filter(None, moved)]

    def _former(self, index: int) -> Summary:
        return sum((each.control for each in self._guarded[index]), Summary())

    @property
    def _checks(self) -> list[StoppingCheck]:
        return [*self._spanning, *self._restarting, *self._of_holdback]

    @property
    def _events_to_a_restart(self) -> int:
        return min(max(self._size - self._loss.count, 1), self._short_window - self._loss.count % self._short_window)

    def _close_window(self) -> None:
        if not self._controls:
            self._compare_with_the_past()
        self.varying = self._mix.varying
        self._mixed_windows = self._mixed_windows + 1 if self.varying and self._mix.is_categorical else 0
        self._fault = self._rise_in_attrition()
        if self._promoted and self._mixed_windows >= LASTING_WINDOWS:
            self._fault = mixed_situations(self.varying)
        self._windows += 1
        self._due = (self._windows - 1) % max(EVENTS_PER_CHECKPOINT // self._size, 1) == 0
        self._open_window()

    def _compare_with_the_past(self) -> None:
        objective, sample = self._study.objective, self._sample
        if self._objective and sample:
            level = sampled_level(self._objective, sample, objective.sign, objective.transform == "log")
        else:
            level = level_of(self._loss.summary, self._design_effect.factor())
        shift = 1  # An objective that has become undefined is no good news.
        if level:
            self._reference = self._reference or level
            shift = objective_shift(self._study, level, self._reference, self._search.replaced, self._share)
        self._run = self._run + shift if self._run * shift > 0 else shift
        is_broken = False
        for index, check in zip(self._guarded, self._guardrails, strict=True):
            guardrail, former = self._study.guardrails[index], self._former(index)
            if self._promoted and guardrail.worse_by and former.count and check.estimate and sample:
                own = sampled_level(check.estimate, sample, guardrail.sign)
                is_broken |= own is not None and seems_broken(guardrail, own, former, self._share)
        self._breaches = self._breaches + 1 if is_broken else 0

    def _rise_in_attrition(self) -> str | None:
        """Describes any rise in rejected events since the confirmation, which could hide a failure."""
        if not (self._search.promoted and self._search.confirmation):
            return None
        now = Attrition(self._window_events - self._loss.count, self._window_events)
        then = self._search.confirmation.candidate.attrition
        alpha = self._study.promotion.alpha * self._share
        if now.rate <= then.rate + MIN_ATTRITION_RISE or attrition_p(now, then) > alpha:
            return None
        why = self._invalid_events.why
        return f"{now.rate:.1%} of its events could not be scored, against {then.rate:.1%} before: {why}"
