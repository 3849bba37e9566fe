"""The loop: every input to a study, and what follows from it.

    observing --event--> planning --proposal--> trial --end, alarm, failure--> planning
    planning --search's best--> confirmation --end, alarm, failure--> planning --verdict--> finished
    or, with `watch`:  planning --verdict--> watching --alarm--> (rollback, or recheck) --> planning
    with `approval`:  planning --win--> waiting, and watching --operator--> verdict

Each situation goes through these on its own, and waits while the system is in another. On a test bed, a search's trials
run side by side. An input changes the state only through journal entries, which the caller collects with `drain`. It
stores them, and only then sends `directive`.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime

from adaptor.core.directive import Arm, Directive
from adaptor.core.events import EventDemand, Events, MeasurementFailure, TraceExhausted
from adaptor.core.formatting import last_line
from adaptor.core.reasons import Reason
from adaptor.errors import InputError
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.checks import TrialEnding
from adaptor.loop.analyze.data_quality import mixed_situations
from adaptor.loop.analyze.progress import Progress, open_trial
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.execute import rollout
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.actions import Action
from adaptor.loop.monitor.baseline_check import MAX_FAILURES, BaselineCheck
from adaptor.loop.monitor.invalid_events import invalid_event_limit
from adaptor.loop.monitor.no_data_timeout import NoDataTimeout
from adaptor.loop.monitor.parser import ParsedEvents
from adaptor.loop.monitor.situation_tracker import SituationTracker
from adaptor.loop.plan.next_trial import seconds_left
from adaptor.loop.plan.operator_actions import VETOED, entries_for_action
from adaptor.loop.plan.planner import after_alarm, next_entries
from adaptor.search.base import Strategy
from adaptor.search.recorded_space import RecordedSpace
from adaptor.search.registry import Strategies, strategy_for
from adaptor.stats.anova.model import Cell
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.sections import Limits

MOST_SITUATIONS = 1000

Review = Callable[[journal.Entry], journal.Entry | None]
"""For an audit: it sees each derived entry, and returns the one to apply instead, if any."""


class Loop:
    def __init__(self, analyzer: Analyzer, strategies: Strategies = strategy_for, review: Review | None = None) -> None:
        """Give `observe` any stored events from `position` on, before all else."""
        self._review = review
        self._analyzer, self._strategies, self.state = analyzer, strategies, analyzer.state
        stamp = analyzer.state.stamp
        self.position, self.rejected, self._now = stamp.position, stamp.rejected, stamp.time
        self._limits = Limits()
        self._unsent: list[journal.Entry] = []
        self._situation_tracker, self._no_data = SituationTracker(), NoDataTimeout()
        self._nothing_to_plan = False
        self._built: tuple[object, Strategy] | None = None
        self._failures = 0
        self._baseline_check = BaselineCheck()

    # Inputs

    def open_round(
        self, study: Study, state: Sequence[Cell], notes: Sequence[str], offers: Sequence[RecordedSpace], now: float
    ) -> None:
        self._now = now
        for number in [trial.started.trial for trial in self.state.trials if not trial.ended]:
            self.end_trial(number, TrialEnding("inconclusive", Reason.SUPERSEDED, "a new search began"))
        budget = self._strategies(study, offers[0].configurations if offers else None).budget
        known = {"knowledge": tuple(state), "notes": tuple(notes), "offers": tuple(offers)}
        self._record(journal.RoundOpened(at=self._stamp, definition=study.definition(), budget=budget, **known))

    def start(
        self, limits: Limits, watch: bool, now: float, workers: int = 1, deadline: float | datetime | None = None
    ) -> None:
        self._now, self._limits, self._baseline_check = now, limits, BaselineCheck()
        # Trials side by side would each spend what the cap leaves.
        workers = 1 if limits.harm else workers
        self._record(
            journal.RunStarted(
                at=self._stamp, watch=watch, harm=limits.harm, workers=workers, deadline=deadline, rules=journal.RULES
            )
        )

    def plan(self, now: float) -> None:
        """One move. It may take long, so it is an input of its own: the baseline is back in force before it begins."""
        self._now = now
        if self.wants_plan:
            entries = next_entries(self._analyzer, self._strategy, self._stamp)
            self._nothing_to_plan = not entries
            if any(isinstance(entry, journal.SearchEnded) for entry in entries):
                self._baseline_check.search_ends()
            self._record(*([] if self._baseline_check.pending else entries))
            # A list or a grid comes to it again. It ends before it is sent.
            for statistics in self._searching:
                if statistics.started.configuration in self.state.vetoed:
                    self.end_trial(statistics.started.trial, VETOED)

    def act(self, action: Action | None, now: float) -> None:
        """The operators' next action, or None for one that cannot be read. It works between runs too."""
        self._now, entries, refusal = now, [], None if action else "This adaptor cannot read it."
        try:
            entries = entries_for_action(self._analyzer, action, self._stamp) if action else []
        except InputError as error:
            refusal = str(error)
        self._record(journal.Acted(at=self._stamp, number=self.state.actions, action=action, refusal=refusal), *entries)

    def observe(self, events: Events, now: float) -> list[str | None]:
        """Takes in events, and returns for each the reason why it was rejected, if it was."""
        self._now, self._failures = now, 0
        whole = batch = self._analyzer.monitor.read(events)
        while len(batch):
            batch = batch[self._advance(batch) :]
        return whole.rejections

    def tick(self, now: float) -> None:
        self._now = now
        if (drift_monitor := self._analyzer.drift_monitor) and drift_monitor.varying:
            self.note_once(f"{mixed_situations(drift_monitor.varying)}.")
        if self._limits.seconds and now - self.state.run.at.time >= self._limits.seconds:
            self.stop(f"it reached limits.seconds = {self._limits.seconds:g}", now)
        elif len(self._analyzer.monitor.situations) > MOST_SITUATIONS:
            self.stop(f"it met over {MOST_SITUATIONS:,} situations. Cut a number into ranges with edges = [...]", now)
        elif self.running and self._baseline_check.rejected >= invalid_event_limit(self.state.study):
            rejected, self._baseline_check.rejected = self._baseline_check.rejected, 0
            self._give_up_on_baseline(f"{rejected:,} events in a row could not be scored: {self._no_data.hint}")
        elif self.running and seconds_left(self.state, now) <= 0 and self._searching:
            for statistics in self._searching:
                self.end_trial(
                    statistics.started.trial,
                    TrialEnding("inconclusive", Reason.DEADLINE, "the search's deadline passed"),
                )
        elif self._limits.silence and self._may_try and not (self.wants_plan or self._rests):
            self._listen(self._limits.silence)

    def hold(self, reason: str | None, now: float) -> None:
        """With a reason, the system cannot be watched for now. With None, it can again."""
        self._now = now
        if reason and not self.state.held:
            self._record(journal.Held(at=self._stamp, reason=reason))
        elif self.state.held and not reason:
            self._record(journal.Released(at=self._stamp))

    def sent(self, failure: str | None, now: float) -> None:
        """Whether the last directive reached the system: why not, or None if it did."""
        self._now = now
        if failure and not self.state.undelivered:
            self._record(journal.Undelivered(at=self._stamp, reason=failure))
        elif self.state.undelivered and not failure:
            self._record(journal.Delivered(at=self._stamp))

    def note(self, note: str) -> None:
        self._record(journal.Noted(at=self._stamp, note=note))

    def note_once(self, note: str) -> None:
        if note not in self.state.notes:
            self.note(note)

    def fail(self, failure: MeasurementFailure, now: float) -> None:
        self._now, statistics = now, self._analyzer.statistics_of(failure.tag)
        if statistics and self.state.sources[failure.tag].arm == "candidate":
            is_baseline = statistics.started.configuration == statistics.started.baseline
            code = Reason.BASELINE_FAILED if is_baseline else Reason.CANDIDATE_FAILED
            self.end_trial(statistics.started.trial, TrialEnding("failed", code, failure.reason, True, failure.stderr))
        elif statistics or not self.directive.split:
            self._fail_baseline(failure, statistics)

    def run_short(self, shortage: TraceExhausted, now: float) -> None:
        self._now = now
        if statistics := self.current_trial:
            ran_short = journal.RanShort(at=self._stamp, control=shortage.control, candidate=shortage.candidate)
            self._record(ran_short, rollout.after_shortage(statistics, shortage, self._stamp))

    def end_trial(self, number: int, ending: TrialEnding) -> None:
        if statistics := self._analyzer.trial_statistics.get(number):
            self._record(rollout.end_trial(statistics, ending, self._stamp))

    def raise_alarm(self, reason: str) -> None:
        situation = self.state.situation
        self._record(journal.Alarmed(at=self._stamp, situation=situation, cause="failure", reason=reason))

    def stop(self, reason: str, now: float, code: Reason = Reason.STOPPED) -> None:
        """Ends the run. An open trial leaves the system, and carries on in the next run."""
        self._now = now
        if self.running:
            self._record(journal.RunEnded(at=self._stamp, reason=reason, code=code))

    def adopt(self, entry: journal.Entry) -> None:
        """Applies an entry that another version of the rules decided."""
        self._record(entry)

    # Outputs

    def drain(self) -> list[journal.Entry]:
        entries, self._unsent = self._unsent, []
        return entries

    @property
    def since_last_entry(self) -> tuple[int, int]:
        """Events, and rejected ones."""
        return self.position - self.state.stamp.position, self.rejected - self.state.stamp.rejected

    @property
    def running(self) -> bool:
        return self.state.run_end is None

    @property
    def trial_statistics(self) -> list[TrialStatistics]:
        """Of the trials that have their turn."""
        return self._analyzer.open_trial_statistics[: self.state.run.workers]

    @property
    def current_trial(self) -> TrialStatistics | None:
        return next(iter(self.trial_statistics), None)

    @property
    def watched_costs(self) -> dict[str, Summary]:
        """By guardrail, while the baseline is being watched."""
        return (
            {each.label: each.candidate for each in self._analyzer.drift_monitor.readings}
            if self._analyzer.drift_monitor
            else {}
        )

    @property
    def progress(self) -> Progress:
        return Progress(at=self._stamp, trials=tuple(map(open_trial, self._analyzer.trial_statistics.values())))

    @property
    def wants_plan(self) -> bool:
        known, tallies = self.state, self._analyzer.open_trial_statistics
        if known.held or self._no_data.unbroken or self._nothing_to_plan or self._baseline_check.pending:
            return False
        if not (self.running and known.situation_seen):
            return False
        return (
            not self._analyzer.drift_monitor
            and len(tallies) < known.run.workers
            and len(tallies) == len(self._searching)
        )

    @property
    def baseline_directive(self) -> Directive:
        known = self.state
        return Directive(Arm(known.baseline, known.baseline_tag), situation=known.situation, revision=known.entries)

    @property
    def directive(self) -> Directive:
        splits = [statistics.split for statistics in self.trial_statistics] if self._may_try else []
        return replace(self.baseline_directive, split=next(iter(splits), None), beside=tuple(splits[1:]))

    @property
    def demand(self) -> EventDemand:
        total = 0 if self._rests else self._allowance
        if self._baseline_check.pending and not self.trial_statistics:
            total = min(total, 1)
        if self.state.study.situation:
            total = min(total, self._situation_tracker.events_to_change(self._situation))
        if drift_monitor := self._analyzer.drift_monitor:
            return drift_monitor.demand(total)
        demands = [statistics.demand(total) for statistics in self.trial_statistics] if self._may_try else []
        first, *beside = demands or [EventDemand(total, total, total)]
        return replace(first, beside=tuple(beside)) if beside else first

    # Transitions

    def _advance(self, batch: ParsedEvents) -> int:
        """Takes events up to the next that calls for a decision, decides, and returns how many it took."""
        situation, follows = self._situation, bool(self.state.study.situation)
        batch = batch[: self._allowance]
        if follows:
            batch = batch[: self._situation_tracker.until_change(batch, situation)]
        taken, counter = self._analyzer.count(batch)
        batch = batch[:taken]
        self.position += len(batch)
        self.rejected += len(batch) - int(batch.valid.sum())
        self._no_data.hear(batch)
        self._baseline_check.observe(batch, self.state.sources)
        entered = self._situation_tracker.follow(batch, situation) if follows else None
        if isinstance(counter, TrialStatistics):
            self._record(*rollout.after_events(counter, self._stamp))
        elif counter:
            self._record(*counter.entries(self._stamp))
        if entered is not None:
            self._record(journal.SituationEntered(at=self._stamp, situation=self._analyzer.monitor.situations[entered]))
        elif situation is None and not self._limits.silence and self._taken >= invalid_event_limit(self.state.study):
            self.stop(f"no event named its situation: {self._no_data.hint}", self._now)
        if not self._allowance:
            self.stop(f"it reached limits.events = {self._limits.events}", self._now)
        return len(batch)

    def _fail_baseline(self, failure: MeasurementFailure, statistics: TrialStatistics | None) -> None:
        """It is tried again while it runs alone, and where one failure would cost a whole confirmation."""
        self._failures += 1
        lasting = self._failures >= MAX_FAILURES
        ending = TrialEnding(
            "failed", Reason.BASELINE_FAILED, f"the baseline failed: {failure.reason}", False, failure.stderr
        )
        if statistics and (lasting if statistics.confirmation else statistics.started.steps[statistics.step].share > 0):
            self._failures = 0
            self.end_trial(statistics.started.trial, ending)
        elif lasting:
            self._failures, last = 0, last_line(failure.stderr or "")
            self._give_up_on_baseline(failure.reason + ("" if last in failure.reason else f" ({last})"), failure.stderr)

    def _give_up_on_baseline(self, cause: str, stderr: str | None = None) -> None:
        """A watched promotion is rolled back. Any other baseline leaves nothing to fall back on, so the run stops."""
        if self.state.run.watch and self.state.former_baseline:
            ending = TrialEnding("failed", Reason.BASELINE_FAILED, f"the baseline failed: {cause}", False, stderr)
            for each in self._analyzer.open_trial_statistics:
                self.end_trial(each.started.trial, ending)
            self.raise_alarm(f"it keeps failing: {cause}")
        else:
            self.stop(f"the baseline keeps failing: {cause}", self._now, Reason.BASELINE_FAILED)

    def _listen(self, limit: float) -> None:
        statistics = self.current_trial
        ending = self._no_data.ending(statistics, limit, self._now)
        if ending and statistics:
            self.end_trial(statistics.started.trial, ending)
            self._no_data.unbroken = True
        elif ending and not self.state.run.watch:
            self.stop(str(ending.reason), self._now)

    def _record(self, *entries: journal.Entry) -> None:
        for derived in entries:
            if (entry := self._review(derived) if self._review else derived) is None:
                continue
            self._analyzer.apply(entry)
            self._unsent.append(entry)
            # Beginning afresh at each entry, these have no state that a resumed run would lack.
            self._situation_tracker, self._nothing_to_plan = SituationTracker(), False
            self._no_data.restart()
            # A recording cannot be asked to run the baseline.
            if isinstance(entry, journal.TrialEnded) and not self.state.round.offers:
                self._baseline_check.trial_ended(entry)
            if isinstance(entry, journal.Alarmed):
                self._record(*after_alarm(self.state, entry))

    def _strategy(self) -> Strategy:
        offer = self.state.next_offer
        source = offer or self.state.run
        if self._built is None or self._built[0] is not source:
            self._built = source, self._strategies(self.state.study, offer.configurations if offer else None)
        return self._built[1]

    @property
    def _may_try(self) -> bool:
        return self.running and not (self.state.held or self.state.paused)

    @property
    def _rests(self) -> bool:
        """It waits for a person, and has no use for events meanwhile."""
        known = self.state
        return bool(known.paused or (known.current_search.awaiting and known.situation_seen)) and not (
            self._analyzer.drift_monitor or (known.run.watch and not known.situation_seen)
        )

    @property
    def _searching(self) -> list[TrialStatistics]:
        return [statistics for statistics in self._analyzer.open_trial_statistics if not statistics.confirmation]

    @property
    def _taken(self) -> int:
        return self.position - self.state.run.at.position

    @property
    def _allowance(self) -> int:
        """The events that this run may still take."""
        return self._limits.events - self._taken if self._limits.events and self.running else sys.maxsize

    @property
    def _situation(self) -> int | None:
        return self._analyzer.monitor.code_of(self.state.situation) if self.state.situation_seen else None

    @property
    def _stamp(self) -> journal.Stamp:
        return journal.Stamp(position=self.position, rejected=self.rejected, time=self._now)
