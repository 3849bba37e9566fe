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

from adaptor.directive import Arm, Directive, Offer
from adaptor.errors import InputError
from adaptor.events import Demand, Events, Failure, Shortage
from adaptor.loop import endings, journal
from adaptor.loop.actions import Action
from adaptor.loop.baseline import MAX_FAILURES, BaselineCheck
from adaptor.loop.checks import Ending
from adaptor.loop.data_quality import mixed_situations
from adaptor.loop.follower import Follower
from adaptor.loop.losses import patience
from adaptor.loop.monitor import Batch
from adaptor.loop.planner import after_alarm, next_entries
from adaptor.loop.progress import Progress, open_trial
from adaptor.loop.searching import seconds_left
from adaptor.loop.silence import Silence
from adaptor.loop.state import State
from adaptor.loop.steering import VETOED, consequences
from adaptor.loop.tally import Tally
from adaptor.reasons import Reason
from adaptor.search import Strategies, strategy_for
from adaptor.search.base import Strategy
from adaptor.stats.model import Cell
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.sections import Limits
from adaptor.words import last_line

MOST_SITUATIONS = 1000

Review = Callable[[journal.Entry], journal.Entry | None]
"""For an audit: it sees each derived entry, and returns the one to apply instead, if any."""


class Loop:
    def __init__(self, state: State, strategies: Strategies = strategy_for, review: Review | None = None) -> None:
        """Give `observe` any stored events from `position` on, before all else."""
        self._review = review
        self._state, self._strategies, self.knowledge = state, strategies, state.knowledge
        stamp = state.knowledge.stamp
        self.position, self.rejected, self._now = stamp.position, stamp.rejected, stamp.time
        self._limits = Limits()
        self._unsent: list[journal.Entry] = []
        self._follower, self._silence = Follower(), Silence()
        self._nothing_to_plan = False
        self._built: tuple[object, Strategy] | None = None
        self._failures = 0
        self._baseline_check = BaselineCheck()

    # Inputs

    def open_round(
        self, study: Study, knowledge: Sequence[Cell], notes: Sequence[str], offers: Sequence[Offer], now: float
    ) -> None:
        self._now = now
        for number in [trial.started.trial for trial in self.knowledge.trials if not trial.ended]:
            self.end_trial(number, Ending("inconclusive", Reason.SUPERSEDED, "a new search began"))
        budget = self._strategies(study, offers[0].configurations if offers else None).budget
        known = {"knowledge": tuple(knowledge), "notes": tuple(notes), "offers": tuple(offers)}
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
            entries = next_entries(self._state, self._strategy, self._stamp)
            self._nothing_to_plan = not entries
            if any(isinstance(entry, journal.SearchEnded) for entry in entries):
                self._baseline_check.search_ends()
            self._record(*([] if self._baseline_check.pending else entries))
            # A list or a grid comes to it again. It ends before it is sent.
            for tally in self._searching:
                if tally.started.configuration in self.knowledge.vetoed:
                    self.end_trial(tally.started.trial, VETOED)

    def act(self, action: Action | None, now: float) -> None:
        """The operators' next action, or None for one that cannot be read. It works between runs too."""
        self._now, entries, refusal = now, [], None if action else "This adaptor cannot read it."
        try:
            entries = consequences(self._state, action, self._stamp) if action else []
        except InputError as error:
            refusal = str(error)
        self._record(
            journal.Acted(at=self._stamp, number=self.knowledge.actions, action=action, refusal=refusal), *entries
        )

    def observe(self, events: Events, now: float) -> list[str | None]:
        """Takes in events, and returns for each the reason why it was rejected, if it was."""
        self._now, self._failures = now, 0
        whole = batch = self._state.monitor.read(events)
        while len(batch):
            batch = batch[self._advance(batch) :]
        return whole.rejections

    def tick(self, now: float) -> None:
        self._now = now
        if (vigil := self._state.vigil) and vigil.varying:
            self.note_once(f"{mixed_situations(vigil.varying)}.")
        if self._limits.seconds and now - self.knowledge.run.at.time >= self._limits.seconds:
            self.stop(f"it reached limits.seconds = {self._limits.seconds:g}", now)
        elif len(self._state.monitor.situations) > MOST_SITUATIONS:
            self.stop(f"it met over {MOST_SITUATIONS:,} situations. Cut a number into ranges with edges = [...]", now)
        elif self.running and self._baseline_check.rejected >= patience(self.knowledge.study):
            rejected, self._baseline_check.rejected = self._baseline_check.rejected, 0
            self._give_up_on_baseline(f"{rejected:,} events in a row could not be scored: {self._silence.hint}")
        elif self.running and seconds_left(self.knowledge, now) <= 0 and self._searching:
            for tally in self._searching:
                self.end_trial(
                    tally.started.trial, Ending("inconclusive", Reason.DEADLINE, "the search's deadline passed")
                )
        elif self._limits.silence and self._may_try and not (self.wants_plan or self._rests):
            self._listen(self._limits.silence)

    def hold(self, reason: str | None, now: float) -> None:
        """With a reason, the system cannot be watched for now. With None, it can again."""
        self._now = now
        if reason and not self.knowledge.held:
            self._record(journal.Held(at=self._stamp, reason=reason))
        elif self.knowledge.held and not reason:
            self._record(journal.Released(at=self._stamp))

    def sent(self, failure: str | None, now: float) -> None:
        """Whether the last directive reached the system: why not, or None if it did."""
        self._now = now
        if failure and not self.knowledge.undelivered:
            self._record(journal.Undelivered(at=self._stamp, reason=failure))
        elif self.knowledge.undelivered and not failure:
            self._record(journal.Delivered(at=self._stamp))

    def note(self, note: str) -> None:
        self._record(journal.Noted(at=self._stamp, note=note))

    def note_once(self, note: str) -> None:
        if note not in self.knowledge.notes:
            self.note(note)

    def fail(self, failure: Failure, now: float) -> None:
        self._now, tally = now, self._state.tally_of(failure.tag)
        if tally and self.knowledge.sources[failure.tag].arm == "candidate":
            is_baseline = tally.started.configuration == tally.started.baseline
            code = Reason.BASELINE_FAILED if is_baseline else Reason.CANDIDATE_FAILED
            self.end_trial(tally.started.trial, Ending("failed", code, failure.reason, True, failure.stderr))
        elif tally or not self.directive.split:
            self._fail_baseline(failure, tally)

    def run_short(self, shortage: Shortage, now: float) -> None:
        self._now = now
        if tally := self.tally:
            ran_short = journal.RanShort(at=self._stamp, control=shortage.control, candidate=shortage.candidate)
            self._record(ran_short, endings.after_shortage(tally, shortage, self._stamp))

    def end_trial(self, number: int, ending: Ending) -> None:
        if tally := self._state.tallies.get(number):
            self._record(endings.ended(tally, ending, self._stamp))

    def raise_alarm(self, reason: str) -> None:
        situation = self.knowledge.situation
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
        return self.position - self.knowledge.stamp.position, self.rejected - self.knowledge.stamp.rejected

    @property
    def running(self) -> bool:
        return self.knowledge.run_end is None

    @property
    def tallies(self) -> list[Tally]:
        """Of the trials that have their turn."""
        return self._state.open_tallies[: self.knowledge.run.workers]

    @property
    def tally(self) -> Tally | None:
        return next(iter(self.tallies), None)

    @property
    def watched_costs(self) -> dict[str, Summary]:
        """By guardrail, while the baseline is being watched."""
        return {each.label: each.candidate for each in self._state.vigil.readings} if self._state.vigil else {}

    @property
    def progress(self) -> Progress:
        return Progress(at=self._stamp, trials=tuple(map(open_trial, self._state.tallies.values())))

    @property
    def wants_plan(self) -> bool:
        known, tallies = self.knowledge, self._state.open_tallies
        if known.held or self._silence.unbroken or self._nothing_to_plan or self._baseline_check.pending:
            return False
        if not (self.running and known.situation_seen):
            return False
        return not self._state.vigil and len(tallies) < known.run.workers and len(tallies) == len(self._searching)

    @property
    def baseline_directive(self) -> Directive:
        known = self.knowledge
        return Directive(Arm(known.baseline, known.baseline_tag), situation=known.situation, revision=known.entries)

    @property
    def directive(self) -> Directive:
        splits = [tally.split for tally in self.tallies] if self._may_try else []
        return replace(self.baseline_directive, split=next(iter(splits), None), beside=tuple(splits[1:]))

    @property
    def demand(self) -> Demand:
        total = 0 if self._rests else self._allowance
        if self._baseline_check.pending and not self.tallies:
            total = min(total, 1)
        if self.knowledge.study.situation:
            total = min(total, self._follower.events_to_change(self._situation))
        if vigil := self._state.vigil:
            return vigil.demand(total)
        demands = [tally.demand(total) for tally in self.tallies] if self._may_try else []
        first, *beside = demands or [Demand(total, total, total)]
        return replace(first, beside=tuple(beside)) if beside else first

    # Transitions

    def _advance(self, batch: Batch) -> int:
        """Takes events up to the next that calls for a decision, decides, and returns how many it took."""
        situation, follows = self._situation, bool(self.knowledge.study.situation)
        batch = batch[: self._allowance]
        if follows:
            batch = batch[: self._follower.until_change(batch, situation)]
        taken, counter = self._state.count(batch)
        batch = batch[:taken]
        self.position += len(batch)
        self.rejected += len(batch) - int(batch.valid.sum())
        self._silence.hear(batch)
        self._baseline_check.observe(batch, self.knowledge.sources)
        entered = self._follower.follow(batch, situation) if follows else None
        if isinstance(counter, Tally):
            self._record(*endings.after_events(counter, self._stamp))
        elif counter:
            self._record(*counter.entries(self._stamp))
        if entered is not None:
            self._record(journal.SituationEntered(at=self._stamp, situation=self._state.monitor.situations[entered]))
        elif situation is None and not self._limits.silence and self._taken >= patience(self.knowledge.study):
            self.stop(f"no event named its situation: {self._silence.hint}", self._now)
        if not self._allowance:
            self.stop(f"it reached limits.events = {self._limits.events}", self._now)
        return len(batch)

    def _fail_baseline(self, failure: Failure, tally: Tally | None) -> None:
        """It is tried again while it runs alone, and where one failure would cost a whole confirmation."""
        self._failures += 1
        lasting = self._failures >= MAX_FAILURES
        ending = Ending(
            "failed", Reason.BASELINE_FAILED, f"the baseline failed: {failure.reason}", False, failure.stderr
        )
        if tally and (lasting if tally.confirmation else tally.started.steps[tally.step].share > 0):
            self._failures = 0
            self.end_trial(tally.started.trial, ending)
        elif lasting:
            self._failures, last = 0, last_line(failure.stderr or "")
            self._give_up_on_baseline(failure.reason + ("" if last in failure.reason else f" ({last})"), failure.stderr)

    def _give_up_on_baseline(self, cause: str, stderr: str | None = None) -> None:
        """A watched promotion is rolled back. Any other baseline leaves nothing to fall back on, so the run stops."""
        if self.knowledge.run.watch and self.knowledge.former_baseline:
            ending = Ending("failed", Reason.BASELINE_FAILED, f"the baseline failed: {cause}", False, stderr)
            for each in self._state.open_tallies:
                self.end_trial(each.started.trial, ending)
            self.raise_alarm(f"it keeps failing: {cause}")
        else:
            self.stop(f"the baseline keeps failing: {cause}", self._now, Reason.BASELINE_FAILED)

    def _listen(self, limit: float) -> None:
        tally = self.tally
        ending = self._silence.ending(tally, limit, self._now)
        if ending and tally:
            self.end_trial(tally.started.trial, ending)
            self._silence.unbroken = True
        elif ending and not self.knowledge.run.watch:
            self.stop(str(ending.reason), self._now)

    def _record(self, *entries: journal.Entry) -> None:
        for derived in entries:
            if (entry := self._review(derived) if self._review else derived) is None:
                continue
            self._state.apply(entry)
            self._unsent.append(entry)
            # Beginning afresh at each entry, these have no state that a resumed run would lack.
            self._follower, self._nothing_to_plan = Follower(), False
            self._silence.restart()
            # A recording cannot be asked to run the baseline.
            if isinstance(entry, journal.TrialEnded) and not self.knowledge.round.offers:
                self._baseline_check.trial_ended(entry)
            if isinstance(entry, journal.Alarmed):
                self._record(*after_alarm(self.knowledge, entry))

    def _strategy(self) -> Strategy:
        offer = self.knowledge.next_offer
        source = offer or self.knowledge.run
        if self._built is None or self._built[0] is not source:
            self._built = source, self._strategies(self.knowledge.study, offer.configurations if offer else None)
        return self._built[1]

    @property
    def _may_try(self) -> bool:
        return self.running and not (self.knowledge.held or self.knowledge.paused)

    @property
    def _rests(self) -> bool:
        """It waits for a person, and has no use for events meanwhile."""
        known = self.knowledge
        return bool(known.paused or (known.tuning.awaiting and known.situation_seen)) and not (
            self._state.vigil or (known.run.watch and not known.situation_seen)
        )

    @property
    def _searching(self) -> list[Tally]:
        return [tally for tally in self._state.open_tallies if not tally.confirmation]

    @property
    def _taken(self) -> int:
        return self.position - self.knowledge.run.at.position

    @property
    def _allowance(self) -> int:
        """The events that this run may still take."""
        return self._limits.events - self._taken if self._limits.events and self.running else sys.maxsize

    @property
    def _situation(self) -> int | None:
        return self._state.monitor.code_of(self.knowledge.situation) if self.knowledge.situation_seen else None

    @property
    def _stamp(self) -> journal.Stamp:
        return journal.Stamp(position=self.position, rejected=self.rejected, time=self._now)
