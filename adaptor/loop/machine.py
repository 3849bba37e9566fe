"""The MAPE-K loop: every input to a study, and what follows from it. It does no I/O.

An event passes through the packages in this order. `monitor` parses it. `analyze` adds it to the statistics of its
trial, whose checks may raise an alarm. `execute` then moves the trial to its next share, or ends it. With the baseline
back in force, `plan` chooses the next trial or the verdict. Each decision is a journal entry, which `knowledge` folds
into the study's state; `phases.py` lists how entries move a search from one phase to the next.

The caller gives an input, collects the new entries with `drain`, stores them, and only then sends `directive`.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from adaptor.core.directive import Directive
from adaptor.core.events import EventDemand, Events, MeasurementFailure, TraceExhausted
from adaptor.core.reasons import Reason
from adaptor.errors import InputError
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.checks import TrialEnding
from adaptor.loop.analyze.data_quality import mixed_situations
from adaptor.loop.analyze.progress import Progress, open_trial
from adaptor.loop.analyze.trial_group import TrialGroup
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.execute import group_rollout, rollout
from adaptor.loop.execute.directives import build_directive, holdback_directive
from adaptor.loop.execute.failures import Failures
from adaptor.loop.execute.silence import after_silence
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.actions import Action
from adaptor.loop.monitor.baseline_check import BaselineCheck
from adaptor.loop.monitor.invalid_events import invalid_event_limit
from adaptor.loop.monitor.no_data_timeout import NoDataTimeout
from adaptor.loop.monitor.parser import ParsedEvents
from adaptor.loop.monitor.situation_tracker import SituationTracker
from adaptor.loop.monitor.step_timer import StepTimer, Wait
from adaptor.loop.phases import Phase
from adaptor.loop.plan.deadline import seconds_left
from adaptor.loop.plan.operator_actions import VETOED, entries_for_action
from adaptor.loop.plan.planner import after_alarm, next_entries
from adaptor.search.base import Strategy
from adaptor.search.recorded_space import RecordedSpace
from adaptor.search.registry import StrategyFactory, strategy_for
from adaptor.stats.anova.model import Cell
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.sections import Limits

MAX_SITUATIONS = 1000
DEADLINE_PASSED = TrialEnding("inconclusive", Reason.DEADLINE, "the search's deadline passed")
RULED_OUT = TrialEnding("aborted", Reason.GUARDRAIL, "it had broken a guardrail, so it was not tried again", True)

Review = Callable[[journal.Entry], journal.Entry | None]
"""A hook for the audit. It gets each derived entry, and returns the entry to apply instead, or None."""


class Loop:
    def __init__(
        self, analyzer: Analyzer, strategies: StrategyFactory = strategy_for, review: Review | None = None
    ) -> None:
        """To resume, first pass any stored events from `position` on to `observe`.

        Then call `open_round` or `start`.
        """
        self._review = review
        self._analyzer, self._strategies, self.state = analyzer, strategies, analyzer.state
        stamp = analyzer.state.stamp
        self.position, self.rejected, self._now = stamp.position, stamp.rejected, stamp.time
        self._limits = Limits()
        self._new_entries: list[journal.Entry] = []
        self._situation_tracker, self._no_data = SituationTracker(), NoDataTimeout()
        self._step_timer = StepTimer()
        self._nothing_to_plan = False
        self._built: tuple[object, Strategy] | None = None
        self._failures = Failures(analyzer)
        self._baseline_check = BaselineCheck()

    # Inputs

    def open_round(
        self, study: Study, knowledge: Sequence[Cell], notes: Sequence[str], offers: Sequence[RecordedSpace], now: float
    ) -> None:
        """Starts a new search in every situation. `offers` has a replay's recorded configurations, else nothing."""
        self._now = now
        for number in [trial.started.trial for trial in self.state.trials if not trial.ended]:
            self.end_trial(number, TrialEnding("inconclusive", Reason.SUPERSEDED, "a new search began"))
        budget = self._strategies(study, offers[0].configurations if offers else None).budget
        known = {"knowledge": tuple(knowledge), "notes": tuple(notes), "offers": tuple(offers)}
        self._record(journal.RoundOpened(at=self._stamp, definition=study.definition(), budget=budget, **known))

    def start(
        self,
        limits: Limits,
        watch: bool,
        now: float,
        workers: int = 1,
        deadline: float | datetime | None = None,
        candidates: int = 1,
    ) -> None:
        """Starts a run. Times are seconds since the epoch.

        `workers` is how many trials may run in parallel, and `candidates` how many may share the traffic of one system.
        """
        self._now, self._limits, self._baseline_check = now, limits, BaselineCheck()
        # Parallel trials would each spend all that the cap on harm leaves.
        workers = 1 if limits.harm else workers
        settings: dict[str, Any] = {"watch": watch, "harm": limits.harm, "workers": workers, "deadline": deadline}
        self._record(journal.RunStarted(at=self._stamp, rules=journal.RULES, candidates=candidates, **settings))

    def plan(self, now: float) -> None:
        """Makes one planning move.

        It may take long, so the caller first sends the directive that withdraws the last trial.
        """
        self._now = now
        if self.wants_plan:
            entries = next_entries(self._analyzer, self._strategy, self._stamp)
            self._nothing_to_plan = not entries
            if any(isinstance(entry, journal.SearchEnded) for entry in entries):
                self._baseline_check.search_ends()
            self._record(*([] if self._baseline_check.pending else entries))
            # A list or a grid may propose a rolled-back configuration again. That trial ends before it is sent.
            for statistics in self._searching:
                if statistics.started.configuration in self.state.vetoed:
                    self.end_trial(statistics.started.trial, VETOED)
                elif self._is_ruled_out(statistics.started):
                    self.end_trial(statistics.started.trial, RULED_OUT)

    def act(self, action: Action | None, now: float) -> None:
        """Carries out an operator's next action; None stands for one that cannot be read. It works between runs too."""
        self._now, entries, refusal = now, [], None if action else "This adaptor cannot read it."
        try:
            entries = entries_for_action(self._analyzer, action, self._stamp) if action else []
        except InputError as error:
            refusal = str(error)
        self._record(journal.Acted(at=self._stamp, number=self.state.actions, action=action, refusal=refusal), *entries)

    def observe(self, events: Events, now: float) -> list[str | None]:
        """Counts the events and makes the decisions that follow. Returns each event's reason for rejection, or None."""
        self._now = now
        self._failures.observe(events)
        whole = batch = self._analyzer.parser.read(events)
        while len(batch):
            batch = batch[self._advance(batch) :]
        return whole.rejections

    def tick(self, now: float) -> None:
        """Applies the limits that depend on time. Call it after every exchange with the target."""
        self._now = now
        self._record(*self._step_timer.due(self._waits, self._stamp))
        if (drift_monitor := self._analyzer.drift_monitor) and drift_monitor.varying:
            self.note_once(f"{mixed_situations(drift_monitor.varying)}.")
        if self._limits.seconds and now - self.state.run.at.time >= self._limits.seconds:
            self.stop(f"it reached limits.seconds = {self._limits.seconds:g}", now)
        elif len(self._analyzer.parser.situations) > MAX_SITUATIONS:
            self.stop(f"it met over {MAX_SITUATIONS:,} situations. Cut a number into ranges with edges = [...]", now)
        elif self.running and self._baseline_check.rejected >= invalid_event_limit(self.state.study):
            rejected, self._baseline_check.rejected = self._baseline_check.rejected, 0
            cause = f"{rejected:,} events in a row could not be scored: {self._no_data.hint}"
            self._record(*self._failures.give_up_on_baseline(cause, None, self._stamp))
        elif self.running and seconds_left(self.state, now) <= 0 and self._searching:
            for statistics in self._searching:
                self.end_trial(statistics.started.trial, DEADLINE_PASSED)
        elif self._limits.silence and self._may_run_trials and not (self.wants_plan or self._awaits_operator):
            self._record(*after_silence(self._analyzer, self._no_data, self._limits.silence, self._stamp))

    def hold(self, reason: str | None, now: float) -> None:
        """Begins a hold, because the system cannot be observed for this reason. None ends the hold."""
        self._now = now
        if reason and not self.state.held:
            self._record(journal.Held(at=self._stamp, reason=reason))
        elif self.state.held and not reason:
            self._record(journal.Released(at=self._stamp))

    def sent(self, failure: str | None, now: float) -> None:
        """Records why the last directive did not reach the system, or with None, that it did."""
        self._now = now
        if failure and not self.state.undelivered:
            self._record(journal.Undelivered(at=self._stamp, reason=failure))
        elif self.state.undelivered and not failure:
            self._record(journal.Delivered(at=self._stamp))
        self._step_timer.start(() if failure else self._waits, now)

    def note(self, note: str) -> None:
        self._record(journal.Noted(at=self._stamp, note=note))

    def note_once(self, note: str) -> None:
        if note not in self.state.notes:
            self.note(note)

    def fail(self, failure: MeasurementFailure, now: float) -> None:
        """Records that a measurement failed. A candidate's failure ends its trial."""
        self._now = now
        self._record(*self._failures.after_failure(failure, self.directive.split, self._stamp))

    def end_holdback(self, reason: str) -> None:
        self._record(*self._failures.end_holdback(reason, self._stamp))

    def trace_exhausted(self, exhausted: TraceExhausted, now: float) -> None:
        self._now = now
        if statistics := self.current_trial:
            ran_short = journal.RanShort(at=self._stamp, control=exhausted.control, candidate=exhausted.candidate)
            self._record(ran_short, rollout.after_trace_exhausted(statistics, exhausted, self._stamp))

    def end_trial(self, number: int, ending: TrialEnding) -> None:
        if statistics := self._analyzer.trial_statistics.get(number):
            self._record(rollout.end_trial(statistics, ending, self._stamp))

    def raise_alarm(self, reason: str) -> None:
        situation = self.state.situation
        self._record(journal.Alarmed(at=self._stamp, situation=situation, cause="failure", reason=reason))

    def stop(self, reason: str, now: float, code: Reason = Reason.STOPPED) -> None:
        """Ends the run. Any open trial is withdrawn from the system, and continues in the next run."""
        self._now = now
        if self.running:
            self._record(journal.RunEnded(at=self._stamp, reason=reason, code=code))

    def adopt(self, entry: journal.Entry) -> None:
        """Applies a stored entry that the events cannot give: elapsed time, or a decision of other rules."""
        self._record(entry)

    # Outputs

    def drain(self) -> list[journal.Entry]:
        """Returns the entries since the last call, which the caller must store before it sends `directive`."""
        entries, self._new_entries = self._new_entries, []
        return entries

    @property
    def since_last_entry(self) -> tuple[int, int]:
        """The numbers of all events, and of rejected events, since the last entry."""
        return self.position - self.state.stamp.position, self.rejected - self.state.stamp.rejected

    @property
    def running(self) -> bool:
        return self.state.run_end is None

    @property
    def trial_statistics(self) -> list[TrialStatistics]:
        """The statistics of the open trials that are running: a whole group, or at most one for each worker."""
        return self._analyzer.open_trial_statistics[: None if self._analyzer.group else self.state.run.workers]

    @property
    def current_trial(self) -> TrialStatistics | None:
        return next(iter(self.trial_statistics), None)

    @property
    def watched_costs(self) -> dict[str, Summary]:
        """Each guardrail's cost by its label, while the baseline is being watched."""
        drift = self._analyzer.drift_monitor
        return {each.label: each.candidate for each in drift.readings} if drift else {}

    @property
    def progress(self) -> Progress:
        return Progress(at=self._stamp, trials=tuple(map(open_trial, self._analyzer.trial_statistics.values())))

    @property
    def wants_plan(self) -> bool:
        """Whether the caller should call `plan` next, instead of fetching events."""
        state, open_trials = self.state, len(self._analyzer.open_trial_statistics)
        if state.held or self._no_data.expired or self._nothing_to_plan or self._baseline_check.pending:
            return False
        if not (self.running and state.situation_seen) or self._analyzer.drift_monitor or self._analyzer.group:
            return False
        return open_trials < state.run.workers and open_trials == len(self._searching)

    @property
    def baseline_directive(self) -> Directive:
        return build_directive(self.state)

    @property
    def directive(self) -> Directive:
        if self._may_run_trials and self.state.holdback:
            return holdback_directive(self.state)
        return build_directive(self.state, self.trial_statistics if self._may_run_trials else ())

    @property
    def demand(self) -> EventDemand:
        total = 0 if self._awaits_operator else min(self._events_left, max(self._search_events_left, 1))
        if self._baseline_check.pending and not self.trial_statistics:
            total = min(total, 1)
        if self.state.study.situation:
            total = min(total, self._situation_tracker.events_to_change(self._situation))
        if drift_monitor := self._analyzer.drift_monitor:
            return drift_monitor.demand(total)
        if self._may_run_trials and (group := self._analyzer.group):
            return group.demand(total)
        demands = [statistics.demand(total) for statistics in self.trial_statistics] if self._may_run_trials else []
        first, *beside = demands or [EventDemand(total, total, total)]
        return replace(first, beside=tuple(beside)) if beside else first

    # Transitions

    def _advance(self, batch: ParsedEvents) -> int:
        """Counts events up to the next decision, records that decision, and returns how many events it counted."""
        situation, follows = self._situation, bool(self.state.study.situation)
        batch = batch[: min(self._events_left, max(self._search_events_left, 1))]
        if follows:
            batch = batch[: self._situation_tracker.until_change(batch, situation)]
        taken, counter = self._analyzer.count(batch)
        batch = batch[:taken]
        self.position += len(batch)
        self.rejected += len(batch) - int(batch.valid.sum())
        self._no_data.observe(batch)
        self._baseline_check.observe(batch, self.state.sources)
        entered = self._situation_tracker.follow(batch, situation) if follows else None
        if isinstance(counter, TrialStatistics):
            self._record(*rollout.after_events(counter, self._stamp))
        elif isinstance(counter, TrialGroup):
            self._record(*group_rollout.after_events(counter, self._analyzer, self._stamp))
        elif counter:
            self._record(*counter.entries(self._stamp))
        for statistics in self._searching if self._search_events_left <= 0 else ():
            self._record(rollout.after_last_event(statistics, self._stamp))
        if entered is not None:
            self._record(journal.SituationEntered(at=self._stamp, situation=self._analyzer.parser.situations[entered]))
        elif (
            situation is None
            and not self._limits.silence
            and self._events_in_run >= invalid_event_limit(self.state.study)
        ):
            self.stop(f"no event named its situation: {self._no_data.hint}", self._now)
        if not self._events_left:
            self.stop(f"it reached limits.events = {self._limits.events}", self._now)
        return len(batch)

    def _record(self, *entries: journal.Entry) -> None:
        for derived in map(self._analyzer.with_late_events, entries):
            if (entry := self._review(derived) if self._review else derived) is None:
                continue
            self._analyzer.apply(entry)
            self._new_entries.append(entry)
            self._step_timer.follow(entry)
            if isinstance(entry, journal.Elapsed):
                continue  # It comes regularly, so it must not keep the timeout or the tracker from ever finishing.
            # These restart at each entry, so they have no state that a resumed run would lack.
            self._situation_tracker, self._nothing_to_plan = SituationTracker(), False
            self._no_data.restart()
            # A recording cannot be asked to run the baseline.
            if isinstance(entry, journal.TrialEnded) and not self.state.round.offers:
                self._baseline_check.trial_ended(entry)
            if isinstance(entry, journal.Alarmed):
                self._record(*after_alarm(self.state, entry))

    def _is_ruled_out(self, started: journal.TrialStarted) -> bool:
        is_exempt = started.by_hand or started.configuration == started.baseline
        return not is_exempt and self.state.current_search.has_broken_guardrail(started.configuration)

    def _strategy(self) -> Strategy:
        recorded = self.state.next_recorded_space
        source = recorded or self.state.run
        if self._built is None or self._built[0] is not source:
            self._built = source, self._strategies(self.state.study, recorded.configurations if recorded else None)
        return self._built[1]

    @property
    def _may_run_trials(self) -> bool:
        return self.running and not (self.state.held or self.state.paused)

    @property
    def _waits(self) -> list[Wait]:
        trials = self.trial_statistics if self._may_run_trials else []
        watch = self._analyzer.drift_monitor if self.running else None
        return [wait for each in ([watch] if watch else trials) if (wait := each.wait)]

    @property
    def _awaits_operator(self) -> bool:
        """Whether the loop waits for an operator, and needs no events meanwhile."""
        state = self.state
        waits = state.paused or (state.current_search.phase is Phase.APPROVAL and state.situation_seen)
        return waits and not (self._analyzer.drift_monitor or (state.run.watch and not state.situation_seen))

    @property
    def _searching(self) -> list[TrialStatistics]:
        return [statistics for statistics in self._analyzer.open_trial_statistics if not statistics.confirmation]

    @property
    def _events_in_run(self) -> int:
        return self.position - self.state.run.at.position

    @property
    def _events_left(self) -> int:
        """How many more events `limits.events` allows this run."""
        return self._limits.events - self._events_in_run if self._limits.events and self.running else sys.maxsize

    @property
    def _search_events_left(self) -> int:
        """How many more events `search.events` allows the open trials. Its default never cuts a trial short."""
        events = self.state.study.search.events
        if events and self.state.is_searching and self.state.current_search.open_trials:
            return events - self.state.search_events_at(self.position)
        return sys.maxsize

    @property
    def _situation(self) -> int | None:
        return self._analyzer.parser.code_of(self.state.situation) if self.state.situation_seen else None

    @property
    def _stamp(self) -> journal.Stamp:
        return journal.Stamp(position=self.position, rejected=self.rejected, time=self._now)
