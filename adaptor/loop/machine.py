"""The loop: every transition of a study, in one place.

    observing --first event--> planning --proposal--> trial --end, alarm, failure--> planning
    planning --search's best--> confirmation --end, alarm, failure--> planning --verdict--> finished

Each input changes the state only through journal entries, which the caller collects with `drain`. It
stores them, and only then sends `directive`.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace

from adaptor.directive import Arm, Directive, Offer, Situation, Split
from adaptor.events import Demand, Events, Failure, Shortage
from adaptor.loop import journal
from adaptor.loop.confirmation import verdict_of
from adaptor.loop.follower import Follower
from adaptor.loop.knowledge import Knowledge, Trial
from adaptor.loop.monitor import Batch, Monitor
from adaptor.loop.planner import next_entries
from adaptor.loop.silence import Silence
from adaptor.loop.tags import ARMS, CANDIDATE, CONTROL, baseline_tag, trial_tag
from adaptor.loop.tally import Tally, patience
from adaptor.search import Strategies, strategy_for
from adaptor.search.base import Status
from adaptor.stats.comparison import contrast
from adaptor.stats.model import Cell
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.sections import Limits
from adaptor.words import counted, describe


class Loop:
    def __init__(self, study: Study, knowledge: Knowledge, strategies: Strategies = strategy_for) -> None:
        """Carries on from a journal. Give `observe` the stored events from `position` on, before all else."""
        self.knowledge = knowledge
        self.tally: Tally | None = None
        self.rejected = knowledge.stamp.rejected
        self.position = knowledge.stamp.position
        self._now = knowledge.stamp.time
        self._decided = knowledge.stamp.position
        self._limits = Limits()
        self._began = knowledge.stamp
        self._unsent: list[journal.Entry] = []
        self._follower = Follower()
        self._silence = Silence()
        self._awaits_event = False
        self._last_rejection: str | None = None
        self._strategies = strategies
        self._adopt(knowledge.study if knowledge.entries else study)
        if trial := knowledge.open_trial:
            self._open_tally(trial)
            self.position = trial.started.at.position

    # Inputs

    def open_round(
        self, study: Study, knowledge: Sequence[Cell], notes: Sequence[str], offers: Sequence[Offer], now: float
    ) -> None:
        self._now = now
        self.end_trial("inconclusive", "a new search began")
        self._adopt(study)
        self._record(
            journal.RoundOpened(
                at=self._stamp,
                definition=study.definition(),
                budget=self._strategies(study, offers[0].configurations if offers else None).budget,
                knowledge=tuple(knowledge),
                notes=tuple(notes),
                offers=tuple(offers),
            )
        )

    def start(self, limits: Limits, now: float) -> None:
        self._now, self._limits = now, limits
        self._began = self._stamp
        self._record(journal.RunStarted(at=self._stamp))

    def plan(self, now: float) -> None:
        """May take long, so it is an input of its own: the baseline is back in force before it begins."""
        self._now = now
        while self.wants_plan:
            offer = self.knowledge.next_offer
            if offer and offer.situation != self.knowledge.situation:
                self._enter(offer.situation)
            elif self.knowledge.tuning.verdict:
                self.stop("finished", now)
            else:
                strategy = self._strategies(self._study, offer.configurations if offer else None)
                self._record(*next_entries(self.knowledge, strategy, self._stamp))

    def observe(self, events: Events, now: float) -> list[str | None]:
        """Takes in events, and returns for each the reason why it was rejected, if it was."""
        self._now = now
        whole = batch = self._monitor.read(events)
        while len(batch):
            batch = batch[self._catch_up(batch) if self.position < self._decided else self._advance(batch) :]
        return whole.rejections

    def tick(self, now: float) -> None:
        self._now = now
        if self._limits.seconds and now - self._began.time >= self._limits.seconds:
            self.stop(f"it reached limits.seconds = {self._limits.seconds:g}", now)
        elif self._limits.silence and self.running and not (self.knowledge.held or self.wants_plan):
            self._listen(self._limits.silence)

    def hold(self, reason: str | None, now: float) -> None:
        """With a reason, the system cannot be watched for now. With None, it can again."""
        self._now = now
        if reason and not self.knowledge.held:
            self._record(journal.Held(at=self._stamp, reason=reason))
        elif self.knowledge.held and not reason:
            self._record(journal.Released(at=self._stamp))

    def note(self, note: str) -> None:
        self._record(journal.Noted(at=self._stamp, note=note))

    def fail(self, failure: Failure, now: float) -> None:
        self._now = now
        if self.tally is None:
            self.stop(f"the baseline failed: {failure.reason}", now)
        elif (split := self.directive.split) and failure.tag == split.candidate.tag:
            self.end_trial("failed", failure.reason, harmful=True)
        else:
            self.end_trial("failed", f"the baseline failed: {failure.reason}")

    def run_short(self, shortage: Shortage, now: float) -> None:
        """A search makes do with the events that there are. A confirmation does not."""
        self._now, trial, tally = now, self.knowledge.open_trial, self.tally
        if trial is None or tally is None:
            return
        self._record(journal.RanShort(at=self._stamp, control=shortage.control, candidate=shortage.candidate))
        if trial.started.phase == "confirmation":
            lacks = [
                f"{counted(missing - left, 'event')} of the {name}"
                for arm, name, left in (
                    (CANDIDATE, "candidate", shortage.candidate),
                    (CONTROL, "baseline", shortage.control),
                )
                if (missing := sum(tally.missing(step, arm) for step in range(len(trial.started.steps)))) > left
            ]
            self.end_trial("inconclusive", f"the trace is missing {' and '.join(lacks)}")
        elif not tally.missing(trial.step, CANDIDATE):
            self._next_step(trial)
        elif tally.count(CANDIDATE):
            self.end_trial("completed", None)
        elif tally.why_unscored[CANDIDATE]:
            self.end_trial("failed", tally.why_unscored[CANDIDATE], harmful=True)
        else:
            self.end_trial("inconclusive", "the trace has no more events of it")

    def stop(self, reason: str, now: float) -> None:
        """Ends the run. An open trial leaves the system, and carries on in the next run."""
        self._now = now
        if self.running:
            self._record(journal.RunEnded(at=self._stamp, reason=reason))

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
    def wants_plan(self) -> bool:
        waits = self.knowledge.held or self._awaits_event or not self.knowledge.situation_seen
        return self.running and self.tally is None and not waits

    @property
    def baseline_directive(self) -> Directive:
        baseline = self.knowledge.baseline
        tag = baseline_tag(self.knowledge.baselines.index(baseline))
        return Directive(Arm(baseline, tag), situation=self.knowledge.situation, revision=self.knowledge.entries)

    @property
    def directive(self) -> Directive:
        trial = self.knowledge.open_trial
        if trial is None or not self.running or self.knowledge.held:
            return self.baseline_directive
        started = trial.started
        control = Arm(started.baseline, trial_tag(started.trial, trial.step, CONTROL))
        candidate = Arm(started.configuration, trial_tag(started.trial, trial.step, CANDIDATE))
        split = Split(started.trial, control, candidate, started.steps[trial.step].share)
        return replace(self.baseline_directive, split=split)

    @property
    def demand(self) -> Demand:
        total = self._allowance
        if self._study.situation:
            total = min(total, self._follower.events_to_change(self._situation))
        trial = self.knowledge.open_trial
        return self.tally.demand(trial.step, total) if self.tally and trial else Demand(total, total, total)

    # Transitions

    def _advance(self, batch: Batch) -> int:
        """Takes events up to the next that calls for a decision, decides, and returns how many it took."""
        trial, situation = self.knowledge.open_trial, self._situation
        batch = batch[: self._allowance]
        if self._study.situation:
            batch = batch[: self._follower.until_change(batch, situation)]
        if self.tally and trial:
            batch = batch[: self.tally.take(batch, trial.step)]
        self.position += len(batch)
        if rejected := len(batch) - int(batch.valid.sum()):
            self.rejected += rejected
            self._last_rejection = next(reason for reason in reversed(batch.rejections) if reason)
        self._awaits_event &= rejected == len(batch)
        entered = self._follower.follow(batch, situation) if self._study.situation else None
        if self.tally and trial:
            self._judge(trial, self.tally)
        if entered is not None:
            self._enter(self._monitor.situations[entered])
        elif (
            situation is None
            and not self._limits.silence
            and self.position - self._began.position >= patience(self._study)
        ):
            self.stop(f"no event named its situation: {self._last_rejection}", self._now)
        if not self._allowance:
            self.stop(f"it reached limits.events = {self._limits.events}", self._now)
        return len(batch)

    def _catch_up(self, batch: Batch) -> int:
        batch = batch[: self._decided - self.position]
        if self.tally:
            self.tally.take(batch, None)
        self.position += len(batch)
        return len(batch)

    def _judge(self, trial: Trial, tally: Tally) -> None:
        if tally.alarm:
            self.end_trial("aborted", tally.alarm.breach(), harmful=True)
        elif (arm := tally.spoilt_arm()) is not None:
            reason = f"{patience(self._study)} of the {ARMS[arm]}'s events in a row could not be scored"
            self.end_trial("inconclusive", f"{reason}: {tally.why_unscored[arm]}", harmful=arm == CANDIDATE)
        if self.tally and not (tally.missing(trial.step, CONTROL) or tally.missing(trial.step, CANDIDATE)):
            self._next_step(trial)

    def _next_step(self, trial: Trial) -> None:
        if trial.step + 1 == len(trial.started.steps):
            self.end_trial("completed", None)
        else:
            self._record(journal.StepStarted(at=self._stamp, trial=trial.started.trial, step=trial.step + 1))

    def _listen(self, limit: float) -> None:
        trial, tally = self.knowledge.open_trial, self.tally
        missing: dict[str, int] = {}
        if trial and tally:
            missing = {ARMS[arm]: tally.missing(trial.step, arm) for arm in (CANDIDATE, CONTROL)}
        waited_for = {arm: count for arm, count in missing.items() if count} or {"system": 0}
        silent, seconds = self._silence.longest(waited_for, self._now)
        if seconds >= limit:
            hint = f" (the last one rejected: {self._last_rejection})" if self._last_rejection else ""
            reason = f"no usable event came from the {silent} for {limit:g} s{hint}"
            if tally is None:
                self.stop(reason, self._now)
            else:
                self.end_trial("inconclusive", reason, harmful=silent == "candidate" and tally.count(CONTROL) > 0)
                # No further candidate goes to a system that cannot be heard.
                self._awaits_event = True

    def _enter(self, situation: Situation) -> None:
        self.end_trial("inconclusive", f"the situation changed to {describe(situation)}")
        self._record(journal.SituationEntered(at=self._stamp, situation=situation))

    def end_trial(self, status: Status, reason: str | None, harmful: bool = False) -> None:
        trial, tally = self.knowledge.open_trial, self.tally
        if trial is None or tally is None:
            return
        confirms = trial.started.phase == "confirmation" and status == "completed"
        self._record(
            journal.TrialEnded(
                at=self._stamp,
                trial=trial.started.trial,
                status=status,
                reason=reason,
                harmful=harmful,
                candidate=tally.record(CANDIDATE),
                control=tally.record(CONTROL),
                contrast=contrast(tally.by_step()),
                readings=tuple(guard.reading() for guard in tally.guards),
                verdict=verdict_of(self._study, tally) if confirms else None,
            )
        )

    def _record(self, *entries: journal.Entry) -> None:
        for entry in entries:
            self.knowledge.apply(entry)
            self._unsent.append(entry)
            if isinstance(entry, journal.TrialStarted):
                self._open_tally(self.knowledge.trials[-1])
            elif isinstance(entry, journal.TrialEnded):
                self.tally = None
        # Beginning afresh at each entry, the follower has no state that a resumed run would lack.
        self._follower, self._silence = Follower(), Silence()

    def _open_tally(self, trial: Trial) -> None:
        ended = [] if self._study.rollout.control_keeps_pace else self.knowledge.tuning.ended
        earlier = [
            sum((past.readings[index].control for _, past in ended), Summary())
            for index in range(len(self._study.guardrails))
        ]
        self.tally = Tally(self._study, trial.started, self._monitor.code_of(trial.started.situation), earlier)

    def _adopt(self, study: Study) -> None:
        self._study, self._monitor = study, Monitor(study)

    @property
    def _allowance(self) -> int:
        """The events that this run may still take."""
        limit = self._limits.events if self.running else None
        return self._began.position + limit - self.position if limit else sys.maxsize

    @property
    def _situation(self) -> int | None:
        return self._monitor.code_of(self.knowledge.situation) if self.knowledge.situation_seen else None

    @property
    def _stamp(self) -> journal.Stamp:
        return journal.Stamp(position=self.position, rejected=self.rejected, time=self._now)
