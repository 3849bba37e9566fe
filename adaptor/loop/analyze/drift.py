"""The drift monitor: watches a situation's baseline after its verdict.

Events are tested one window at a time. Window k gets the fraction 1 / (k (k + 1)) of alpha. These fractions sum to 1,
so the probability of any false alarm stays below alpha however long the run is.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from adaptor.core.arrays import Mask
from adaptor.core.events import EventDemand
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import StoppingCheck, TrialSlice
from adaptor.loop.analyze.data_quality import mixed_situations
from adaptor.loop.analyze.watch_window import Watch, WatchWindow
from adaptor.loop.analyze.window_levels import objective_shift
from adaptor.loop.knowledge.journal import Alarmed, Entry, GuardrailReading, Stamp, Watching
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL
from adaptor.loop.monitor.invalid_events import InvalidEvents
from adaptor.loop.monitor.parser import PLAIN, UNKNOWN, EventParser, ParsedEvents
from adaptor.loop.monitor.situation_mix import SituationMix
from adaptor.loop.monitor.step_timer import Wait
from adaptor.stats.inference.attrition import Attrition, attrition_p
from adaptor.study import Study

LASTING_WINDOWS = 3
"""The number of consecutive windows that a shift must last before it raises an alarm."""
MIN_ATTRITION_RISE = 0.05
"""The rise in the share of rejected events that rolls a promotion back."""
EVENTS_PER_CHECKPOINT = 100_000
"""The journal gets a checkpoint after about this many events, so that a restart reads no more than that again."""
_ALONE = 2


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
        references = [state.reference_readings(index) for index in range(len(guarded))]
        configurations = state.former_baseline or state.baseline, state.baseline
        self._watch = Watch(study, configurations, references, checkpoint.holdback)
        self._holdback_tags = state.holdback_tags(checkpoint.situation) if checkpoint.holdback else None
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
        control, tagged, current = self._arms(batch)
        warming = np.flatnonzero(tagged & here)[: None if self._warmup_seconds else self._warmup]
        warm = np.ones(len(batch), dtype=np.bool_)
        warm[warming] = False
        if self._warmup or self._warmup_seconds:  # The holdback's events count once the watched baseline's do.
            ends = not self._warmup_seconds and len(warming) == self._warmup
            warm &= ~control | (np.arange(len(batch)) > (warming[-1] if ends else len(batch)))
        own = tagged & here & warm
        counted_if_invalid = own if self._promoted else own & batch.valid
        stop = self._invalid_events.events_until_limit(batch, counted_if_invalid, here)
        trial_slice, self._alarm = self._window.add(TrialSlice(batch, control, tagged, warm, here, current)[:stop])
        stop = len(trial_slice.batch)
        self._warmup = max(self._warmup - int((warming < stop).sum()), 0)
        self._invalid_events.add(trial_slice.batch, counted_if_invalid[:stop], here[:stop])
        # A zero that the log transform cannot score is a measurement, and no failure.
        is_zero = (batch.values[PLAIN] == 0) & self._study.objective.is_mean
        self._window_events += int((own & (batch.valid | ~is_zero))[:stop].sum())
        if self._study.situation:
            self._mix.add(trial_slice.batch, trial_slice.candidate)
        if self._window.is_full and not self._alarm:
            self._close_window()
        return stop

    def demand(self, total: int) -> EventDemand:
        count = min(self._window.events_to_look, self._invalid_events.events_to_limit)
        return EventDemand(total, total, min(total, self._warmup + count))

    @property
    def readings(self) -> list[GuardrailReading]:
        """Each guardrail's reading in this window. The watched baseline is stored as the candidate."""
        return [check.reading() for check in self._window.guardrails]

    def entries(self, at: Stamp) -> list[Entry]:
        situation, ending = self._search.situation, self._alarm and self._alarm.ending()
        invalid = self._invalid_events.description if self._invalid_events.events_to_limit <= 0 else None
        if harm := ending.reason if ending and ending.code is Reason.GUARDRAIL else invalid or self._fault:
            return [Alarmed(at=at, situation=situation, cause="harm", reason=harm)]
        if ending and ending.code is Reason.HOLDBACK_ENDED:
            return [self.without_holdback(f"{ending.reason}", at)]
        if ending:
            return [Alarmed(at=at, situation=situation, cause="worse", reason=f"{ending.reason}")]
        lasted = f"for {LASTING_WINDOWS * self._watch.size:,} events"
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
        return [
            Watching(at=at, situation=situation, reference=self._reference, holdback=self._watch.holdback, **counts)
        ]

    def without_holdback(self, reason: str, at: Stamp) -> Watching:
        """Returns the entry that ends the holdback, and with it the window."""
        return Watching(at=at, situation=self._search.situation, windows=self._windows + 1, reason=reason)

    def _arms(self, batch: ParsedEvents) -> tuple[Mask, Mask, Mask]:
        """Marks the events of the holdback, those of the watched baseline, and those that may be compared.

        Beside a holdback, the baseline's own tag is from a time without it, and so has no control.
        """
        codes = dict(zip(self._holdback_tags or (), (CONTROL, CANDIDATE), strict=False)) | {self._tag: _ALONE}
        arm = np.array([codes.get(tag, -1) for tag in batch.tags], dtype=np.int64)
        return arm == CONTROL, arm > CONTROL, (arm >= 0) & ((arm != _ALONE) | (self._holdback_tags is None))

    def _open_window(self) -> None:
        self._window = WatchWindow(self._watch, self._windows)
        self._window_events, self._mix = 0, SituationMix(self._situation, self._parser)

    def _close_window(self) -> None:
        if self._window.loss.count and not self._window.controls:
            self._compare_with_the_past()
        self.varying = self._mix.varying
        self._mixed_windows = self._mixed_windows + 1 if self.varying and self._mix.is_categorical else 0
        self._fault = self._rise_in_attrition()
        if self._promoted and self._mixed_windows >= LASTING_WINDOWS:
            self._fault = mixed_situations(self.varying)
        self._due = self._windows % max(EVENTS_PER_CHECKPOINT // self._watch.size, 1) == 0
        self._windows += 1
        self._open_window()

    def _compare_with_the_past(self) -> None:
        window, shift = self._window, 1  # An objective that has become undefined is no good news.
        if level := window.level():
            self._reference = self._reference or level
            shift = objective_shift(self._study, level, self._reference, self._search.replaced, window.share_of_alpha)
        self._run = self._run + shift if self._run * shift > 0 else shift
        self._breaches = self._breaches + 1 if self._promoted and window.seems_to_break_a_margin() else 0

    def _rise_in_attrition(self) -> str | None:
        """Describes any rise in rejected events over the holdback or the confirmation, which could hide a failure."""
        if not (self._search.promoted and self._search.confirmation):
            return None
        now = Attrition(self._window_events - self._window.loss.count, self._window_events)
        then, when, window = self._search.confirmation.candidate.attrition, "before", self._window
        if window.controls:
            then, when = Attrition(window.lost_controls, window.controls), "in the holdback"
        alpha = self._study.promotion.alpha * self._window.share_of_alpha
        if now.rate <= then.rate + MIN_ATTRITION_RISE or attrition_p(now, then) > alpha:
            return None
        why = self._invalid_events.why
        return f"{now.rate:.1%} of its events could not be scored, against {then.rate:.1%} {when}: {why}"
