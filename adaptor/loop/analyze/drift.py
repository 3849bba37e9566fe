"""The drift monitor: watches a situation's baseline after its verdict.

Events are tested one window at a time. Window k gets the fraction 1 / (k (k + 1)) of alpha. These fractions sum to 1,
so the probability of any false alarm stays below alpha however long the run is.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import special

from adaptor.core.events import EventDemand
from adaptor.loop.analyze.checks import TrialSlice, earliest_alarm
from adaptor.loop.analyze.data_quality import mixed_situations
from adaptor.loop.analyze.design_effect import DesignEffect
from adaptor.loop.analyze.guardrail import GuardrailCheck
from adaptor.loop.knowledge.journal import Alarmed, Entry, GuardrailReading, Stamp, Watching, WindowLevel
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.monitor.invalid_events import InvalidEvents
from adaptor.loop.monitor.parser import PLAIN, TESTED, UNKNOWN, EventParser, ParsedEvents
from adaptor.loop.monitor.situation_mix import SituationMix
from adaptor.loop.monitor.step_timer import Wait
from adaptor.stats.inference.attrition import Attrition, attrition_p
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.stats.running import RunningSummary
from adaptor.stats.summary import Summary
from adaptor.study import Study

LASTING_WINDOWS = 3
"""The number of consecutive windows that a shift must last before it raises an alarm."""
MIN_DRIFT = 0.25
"""The smallest shift that counts, in standard deviations of one event. Every real stream drifts a little."""
MIN_ATTRITION_RISE = 0.05
"""The rise in the share of rejected events that rolls a promotion back."""
SHORT_WINDOW = 100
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
        self._reference_costs = [state.reference_cost(guardrail.label) for guardrail in guarded]
        self._size = min(max(study.confirmation_samples, 200), 2000)
        self._windows, self._reference, self._run = checkpoint.windows, checkpoint.reference, checkpoint.run
        self._warmup = 0 if checkpoint.windows else study.sampling.warmup
        self._warmup_seconds = 0.0 if checkpoint.windows else study.sampling.warmup_seconds
        self._invalid_events = InvalidEvents(study)
        self._alarm: GuardrailCheck | None = None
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
        tagged = np.array([tag == self._tag for tag in batch.tags], dtype=np.bool_)
        warming = np.flatnonzero(tagged & here)[: None if self._warmup_seconds else self._warmup]
        warm = np.ones(len(batch), dtype=np.bool_)
        warm[warming] = False
        own = tagged & here & warm
        counted_if_invalid = own if self._promoted else own & batch.valid
        window_ends = np.flatnonzero(own & batch.valid)[self._events_to_a_restart - 1 :][:1] + 1
        until_limit = self._invalid_events.events_until_limit(batch, counted_if_invalid, here)
        stop = int(min([until_limit, *window_ends.tolist()]))
        trial_slice = TrialSlice(batch, np.zeros_like(own), tagged, warm, here, tagged)[:stop]
        if alarm := earliest_alarm(self._checks, trial_slice):
            stop, self._alarm = alarm
            trial_slice = trial_slice[:stop]
        self._warmup = max(self._warmup - int((warming < stop).sum()), 0)
        self._invalid_events.add(trial_slice.batch, counted_if_invalid[:stop], here[:stop])
        loss, scored = self._study.objective.sign * trial_slice.batch.values[TESTED], trial_slice.scored
        # A zero that the log transform cannot score is a measurement, and no failure.
        self._window_events += int((own & (batch.valid | (batch.values[PLAIN] != 0)))[:stop].sum())
        if self._study.situation:
            self._mix.add(trial_slice.batch, trial_slice.candidate)
        self._loss.add(loss[scored])
        self._design_effect.add(loss, trial_slice, scored)
        for check in self._checks:
            check.add(trial_slice)
        if self._loss.count >= self._size and not self._alarm:
            self._close_window()
        elif stop in window_ends:
            self._checks[len(self._reference_costs) :] = self._new_checks()
        return stop

    def demand(self, total: int) -> EventDemand:
        counts = [self._events_to_a_restart, self._invalid_events.events_to_limit]
        counts += [check.events_to_look for check in self._checks]
        return EventDemand(total, total, min(total, self._warmup + min(counts)))

    @property
    def readings(self) -> list[GuardrailReading]:
        """Each guardrail's reading in this window. The watched baseline is stored as the candidate."""
        return [check.reading() for check in self._checks[: len(self._reference_costs)]]

    def entries(self, at: Stamp) -> list[Entry]:
        situation = self._search.situation
        invalid = self._invalid_events.description if self._invalid_events.events_to_limit <= 0 else None
        if harm := self._alarm.breach() if self._alarm else invalid or self._fault:
            return [Alarmed(at=at, situation=situation, cause="harm", reason=harm)]
        if abs(self._run) >= LASTING_WINDOWS:
            cause: Literal["worse", "better"] = "worse" if self._run > 0 else "better"
            reason = f"the {self._study.objective.metric} has been {cause} for {LASTING_WINDOWS * self._size:,} events"
            return [Alarmed(at=at, situation=situation, cause=cause, reason=reason)]
        if self._due:
            return [
                Watching(at=at, situation=situation, windows=self._windows, reference=self._reference, run=self._run)
            ]
        return []

    def _open_window(self) -> None:
        self._share = 1 / ((self._windows + 1) * (self._windows + 2))
        self._loss, self._design_effect = RunningSummary(), DesignEffect()
        self._window_events, self._mix = 0, SituationMix(self._situation, self._parser)
        self._checks = [*self._new_checks(), *self._new_checks()]

    def _new_checks(self) -> list[GuardrailCheck]:
        """Two sets are in use.

        One spans the window, to detect a small excess. One restarts often, to detect a sudden one.
        """
        share = self._share / 2 / math.ceil(self._size / LOOK_EVERY)
        return [
            GuardrailCheck(self._study, index, each.alpha * share, self._size, *self._reference_costs[index])
            for index, each in enumerate(self._study.guardrails[: len(self._reference_costs)])
        ]

    @property
    def _events_to_a_restart(self) -> int:
        return min(max(self._size - self._loss.count, 1), SHORT_WINDOW - self._loss.count % SHORT_WINDOW)

    def _close_window(self) -> None:
        level = _level_of(self._loss.summary, self._design_effect.factor())
        self._reference = self._reference or level
        margin = max(MIN_DRIFT * self._reference.spread, self._study.min_effect)
        shift = self._shift(level, self._reference, margin)
        if replaced := self._search.replaced:
            # A promotion may be worse from its first event at the full share, so it is also compared with the former
            # baseline.
            loss = replace(replaced, mean=self._study.objective.sign * replaced.mean)
            before = _level_of(loss, level.dependence)
            shift = 1 if self._shift(level, before, self._study.min_effect) > 0 else shift
        self.varying = self._mix.varying
        self._mixed_windows = self._mixed_windows + 1 if self.varying and self._mix.is_categorical else 0
        self._fault = self._rise_in_attrition()
        if self._promoted and self._mixed_windows >= LASTING_WINDOWS:
            self._fault = mixed_situations(self.varying)
        self._run = self._run + shift if self._run * shift > 0 else shift
        self._windows += 1
        self._due = self._windows % (EVENTS_PER_CHECKPOINT // self._size) == 1
        self._open_window()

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

    def _shift(self, level: WindowLevel, reference: WindowLevel, margin: float) -> int:
        """Returns 1 if the loss is significantly higher by more than the margin, -1 if lower, else 0."""
        gap = level.mean - reference.mean
        z = -float(special.ndtri(self._study.promotion.alpha * self._share / 3))
        beyond = max(margin, z * math.hypot(level.error, reference.error), 1e-12 * abs(level.mean))
        return int(math.copysign(1, gap)) if abs(gap) > beyond else 0


def _level_of(loss: Summary, dependence: float) -> WindowLevel:
    spread = math.sqrt(loss.variance or 0.0)
    error = spread * math.sqrt(dependence / loss.count)
    return WindowLevel(mean=loss.mean, spread=spread, error=error, dependence=dependence)
