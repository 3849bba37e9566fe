"""The state of a study, folded from its journal."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import replace

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.directive import TagMeaning
from adaptor.core.formatting import describe, in_situation
from adaptor.core.reasons import Reason
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.pooled_guardrails import PooledGuardrails
from adaptor.loop.knowledge.search_state import SearchState, Trial
from adaptor.loop.knowledge.tags import ARMS, CANDIDATE, CONTROL, baseline_tag, holdback_tag
from adaptor.loop.phases import Phase
from adaptor.search.base import History
from adaptor.search.recorded_space import RecordedSpace
from adaptor.stats.anova.model import Cell
from adaptor.study import Study
from adaptor.study.situations import Key, hashable_key

_CHANGES_PHASE = (
    journal.SearchEnded
    | journal.ApprovalAsked
    | journal.Concluded
    | journal.Watching
    | journal.Alarmed
    | journal.Reopened
)
"""Besides these, a trial's start and end, a rollback and a new run can change a search's phase."""
ONE_AT_A_TIME = (
    "The system served only the first of several candidates, so this run tries one at a time. Update its clients, "
    "or set rollout.candidates = 1. With few users, a candidate's share may also have reached none of them."
)


class StudyState:
    study: Study
    round: journal.RoundOpened
    run: journal.RunStarted

    def __init__(self, entries: Iterable[journal.Entry] = ()) -> None:
        self.entries = 0
        self.stamp = journal.Stamp(position=0, rejected=0, time=0.0)
        self.trials: list[Trial] = []
        self.earlier_trials = 0
        """How many of the trials belong to earlier rounds."""
        self.situation: Situation = {}
        self.situation_seen = False
        """Whether this run has learnt which situation the system is in."""
        self.searches: list[SearchState] = []
        """The searches of this round, oldest first. A situation that was tuned again has more than one."""
        self.sources: dict[str, TagMeaning] = {}
        """What each tag stands for."""
        self.identity = ""
        """A short random-looking id, which differs even between two studies of one name in different stores."""
        self.run_end: journal.RunEnded | None = None
        self.held: str | None = None
        self.undelivered: str | None = None
        """Why the system may lack the last directive."""
        self.paused = False
        self.serves_one_candidate = False
        """Whether this run has found that the system serves only the first candidate of a group."""
        self.actions = 0
        """How many of the operators' actions have reached the loop."""
        self.jobs = 0
        self.notes: list[str] = []
        self.rollbacks: list[journal.RolledBack] = []
        self.ended_holdbacks: list[tuple[Situation, Configuration | None]] = []
        """The former baselines whose holdback has ended in this round, and must not begin again."""
        self.warmed_up: dict[tuple[int, int], int] = {}
        """By trial or group, and step, the position at which `warmup_seconds` were first over."""
        self.capped_since = 0
        """The position at which `limits.harm` last changed."""
        self._cap: float | None = None
        self._baselines: list[Configuration] = []
        self._promoted: dict[Key, list[Configuration]] = {}
        self._latest: dict[Key, SearchState] = {}
        self._past: list[SearchState] = []
        self._owners: list[SearchState] = []
        """The search that each trial belongs to."""
        for entry in entries:
            self.apply(entry)

    def apply(self, entry: journal.Entry) -> None:
        if entry.at.position > self.stamp.position and self.is_searching:
            self.current_search.events += entry.at.position - self.stamp.position
        if isinstance(entry, _CHANGES_PHASE):
            self.search_in(entry.situation).advance(entry.kind)
        match entry:
            case journal.RoundOpened():
                self._open_round(entry)
            case journal.RunStarted():
                if new_cap := self._cap != entry.harm:
                    self._cap, self.capped_since = entry.harm, entry.at.position
                self.run, self.run_end, self.held = entry, None, None
                self.serves_one_candidate = False
                table = self.study.search.model_copy(update={"deadline": entry.deadline})
                self.study = self.study.model_copy(update={"search": table})
                has_situation = self.current_search.open_trials or self.round.offers
                self.situation_seen = not self.study.situation or bool(has_situation)
                # Under another cap on harm, a search that was cut short may go on.
                for search in self.searches if not entry.watch or new_cap else ():
                    search.stop_watching()
            case journal.RunEnded():
                self.run_end = entry
            case journal.Held():
                self.held = entry.reason
            case journal.Released():
                self.held = None
            case journal.Undelivered():
                self.undelivered = entry.reason
            case journal.Delivered():
                self.undelivered = None
            case journal.Acted():
                self.actions = entry.number + 1
            case journal.Paused() | journal.Resumed():
                self.paused = isinstance(entry, journal.Paused)
                # A pause withdraws the holdback, so watching begins anew without it, or with it.
                for search in self.searches if self.study.rollout.holdback else ():
                    search.stop_watching()
            case journal.Noted() if entry.note not in self.notes:
                self.notes.append(entry.note)
            case journal.SituationEntered():
                self.situation, self.situation_seen = entry.situation, True
            case journal.Elapsed(warm_up=True, trial=int(trial)):
                self.warmed_up.setdefault((self.trials[trial - 1].started.group, entry.step), entry.at.position)
            case journal.ModelFitted():
                self.search_in(entry.model.situation).model = entry.model
            case journal.Queued():
                search = self.search_in(entry.situation)
                search.queue, search.dropped = list(entry.jobs), [*search.dropped, *entry.dropped]
                self.jobs = max([self.jobs, *(job.number for job in entry.jobs)])
            case journal.Forecasted():
                self.search_in(entry.situation).forecast = entry.forecast
            case journal.PlanAccepted():
                search = self.search_in(entry.situation)
                search.exploitation, search.queue = entry.exploitation, [job for job in search.queue if job.by_hand]
            case journal.TrialStarted():
                self._start_trial(entry)
            case journal.StepStarted():
                self.trials[entry.trial - 1].step = entry.step
            case journal.TrialEnded():
                for late in entry.late:
                    self._owners[late.trial - 1].add_late(self.trials[late.trial - 1], late)
                self._owners[entry.trial - 1].end(self.trials[entry.trial - 1], entry)
                if entry.code is Reason.UNSERVED:
                    self.serves_one_candidate = True
                    self.notes += [] if ONE_AT_A_TIME in self.notes else [ONE_AT_A_TIME]
            case journal.SearchEnded():
                self._end_search(entry)
            case journal.ApprovalAsked():
                self.search_in(entry.situation).awaiting = entry
            case journal.Concluded():
                search = self.search_in(entry.situation)
                search.verdict, search.awaiting, search.watching, search.queue = entry.verdict, None, None, []
            case journal.Promoted():
                self._promoted.setdefault(hashable_key(entry.situation), []).append(entry.configuration)
                self._add_baseline(entry.configuration)
                self.search_in(entry.situation).promoted = True
            case journal.Watching():
                self._watch(entry)
            case journal.Alarmed():
                search = self.search_in(entry.situation)
                search.alarm, search.watching = entry, None
            case journal.RolledBack():
                self._roll_back(entry)
            case journal.Reopened():
                self._reopen(entry)
        self.entries += 1
        self.stamp = entry.at

    def search_in(self, situation: Situation) -> SearchState:
        if hashable_key(situation) not in self._latest:
            study = self.study
            pooled = PooledGuardrails(study) if study.search_events else None
            self.searches.append(SearchState(situation, study.objective.is_mean, study.search.strategy, pooled))
            self._latest[hashable_key(situation)] = self.searches[-1]
        return self._latest[hashable_key(situation)]

    def latest_in(self, situation: Situation) -> SearchState:
        """Returns the situation's latest search. Unlike `search_in`, it does not create one."""
        return self._latest.get(hashable_key(situation)) or SearchState(situation)

    @property
    def current_search(self) -> SearchState:
        """The latest search of the current situation. The open trials of other situations wait."""
        return self.latest_in(self.situation)

    def group_of(self, tag: str) -> int | None:
        """The number of the group that has this tag, or of the trial if that runs alone."""
        source = self.sources.get(tag)
        return self.trials[source.trial - 1].started.group if source and source.trial else None

    def baselines_in(self, situation: Situation) -> list[Configuration]:
        """Returns the situation's baselines, from the study's own to the one in force."""
        return [self._baseline, *self._promoted.get(hashable_key(situation), ())]

    @property
    def baseline(self) -> Configuration:
        return self.baselines_in(self.situation)[-1]

    @property
    def former_baseline(self) -> Configuration | None:
        """The baseline that the last promotion replaced, or None if no promotion is in force."""
        *earlier, _ = self.baselines_in(self.situation)
        return earlier[-1] if earlier else None

    def reference_readings(self, guardrail: int) -> list[journal.GuardrailReading]:
        """Returns the readings of this guardrail whose controls the drift monitor takes as its reference.

        If that is over the limit, the monitor tests against it instead. After a promotion it is the former baseline's,
        so that a promoted configuration cannot set its own threshold.
        """
        searches = [search for search in (*self._past, *self.searches) if search.situation == self.situation]
        measured = [search for search in searches if search.promoted] if self.former_baseline else searches
        own, found = self.study.guardrails[guardrail], []
        for readings in (ended.readings for search in measured[-1:] for _, ended in search.controls.values()):
            # Two guardrails may share a label, and an earlier round may have had them in another order.
            ordered = (*readings[guardrail : guardrail + 1], *readings)
            found += [each for each in ordered if each.label == own.label and each.is_floor == (own.sign < 0)][:1]
        return found

    def holdback_tags(self, situation: Situation) -> tuple[str, str]:
        """The tags of the former baseline and of the promoted one. The situation must have a promotion."""
        former, promoted = map(self._baselines.index, self.baselines_in(situation)[-2:])
        return holdback_tag(promoted, former, CONTROL), holdback_tag(promoted, former, CANDIDATE)

    @property
    def holdback(self) -> float:
        """The share of the traffic that should have the former baseline now."""
        watching = self.current_search.watching if self.situation_seen else None
        return watching.holdback if watching else 0.0

    @property
    def baseline_tag(self) -> str:
        return baseline_tag(self._baselines.index(self.baseline))

    @property
    def promotions(self) -> list[Configuration]:
        return [each for promoted in self._promoted.values() for each in promoted[-1:]]

    @property
    def promoted_in(self) -> list[Situation]:
        return [dict(key) for key, promoted in self._promoted.items() if promoted]

    @property
    def under_way(self) -> bool:
        """Whether the search in the current situation has begun and has no verdict yet."""
        return bool(self.current_search.trials) and self.current_search.verdict is None

    @property
    def is_searching(self) -> bool:
        """Whether the events that come now count for the current search's `search.events`."""
        search, is_withdrawn = self.current_search, self.paused or self.held or self.run_end
        return search.phase is Phase.SEARCH and bool(search.trials) and self.situation_seen and not is_withdrawn

    def search_events_at(self, position: int) -> int:
        """The events that the current search has used by a position at or after the last entry's."""
        return self.current_search.events + (position - self.stamp.position) * self.is_searching

    @property
    def next_recorded_space(self) -> RecordedSpace | None:
        """In a replay, the first situation that has no verdict yet, with its recorded configurations."""
        concluded = [search.situation for search in self.searches if search.verdict]
        return next((recorded for recorded in self.round.offers if recorded.situation not in concluded), None)

    @property
    def harm(self) -> float:
        return sum(search.harm(self.study.objective.sign) or 0.0 for search in self.searches)

    def cells(self, but: SearchState | None = None) -> list[Cell]:
        return [cell for search in (*self._past, *self.searches) if search is not but for cell in search.cells()]

    @property
    def vetoed(self) -> list[Configuration]:
        """The configurations that an operator has rolled back in this situation and round."""
        return [each.undone for each in self.rollbacks if each.by_hand and each.situation == self.situation]

    def history(self) -> History:
        search = self.current_search
        admitted = ((cell, self.study.admit(cell.configuration)) for cell in self.cells(but=search))
        earlier = [replace(cell, configuration=configuration) for cell, configuration in admitted if configuration]
        # One rollback may have been caused by the system. After two, the configuration does harm that no trial shows.
        undone = [each.undone for each in self.rollbacks if each.situation == self.situation]
        barred = [each for each in undone if undone.count(each) > 1]
        trials = [replace(each, harmful=True) if each.configuration in barred else each for each in search.outcomes()]
        return History(
            self.situation,
            self.baseline,
            search.control,
            (*self.round.knowledge, *earlier),
            tuple(trials),
            pending=tuple(search.pending),
            asked=(*search.proposed, *(job.configuration for job in search.queue if not job.by_hand)),
            dropped=(*search.dropped, *self.vetoed),
            exploitation=search.exploitation,
        )

    def _open_round(self, entry: journal.RoundOpened) -> None:
        study = Study.from_definition(entry.definition)
        if not self.entries or study.baseline != self._baseline or entry.offers:
            # New baselines in the study file overrule earlier promotions.
            self._promoted.clear()
            self._baseline: Configuration = study.baseline
            self._add_baseline(study.baseline)
        # A replay forgets its earlier trials, or it would confirm on the same events that had guided its search.
        self._past = [] if entry.offers else [*self._past, *self.searches]
        self.study, self.round, self.notes = study, entry, list(entry.notes)
        self.earlier_trials = len(self.trials)
        self.searches, self._latest, self.rollbacks, self.ended_holdbacks = [], {}, [], []
        self.identity = self.identity or hashlib.sha256(f"{study.name}{entry.at.time}".encode()).hexdigest()[:6]

    def _start_trial(self, entry: journal.TrialStarted) -> None:
        self.trials.append(Trial(entry))
        self._owners.append(self.search_in(entry.situation))
        self._owners[-1].start(self.trials[-1])
        for step in range(len(entry.steps)):
            for arm, configuration in enumerate((entry.baseline, entry.configuration)):
                meaning = TagMeaning(ARMS[arm], configuration, entry.trial, step)
                self.sources.setdefault(entry.tag(step, arm), meaning)

    def _watch(self, entry: journal.Watching) -> None:
        self.search_in(entry.situation).watching = entry
        if entry.holdback:
            (control, candidate), (former, promoted) = (
                self.holdback_tags(entry.situation),
                self.baselines_in(entry.situation)[-2:],
            )
            self.sources |= {control: TagMeaning("control", former), candidate: TagMeaning("baseline", promoted)}
        if entry.reason:
            self.ended_holdbacks.append((entry.situation, self.baselines_in(entry.situation)[-2]))
            where = f"{in_situation(entry.situation)} at event {entry.at.position:,}"
            self.notes.append(f"The holdback ended{where}, since {entry.reason}. Watching goes on without it.")

    def _end_search(self, entry: journal.SearchEnded) -> None:
        search = self.search_in(entry.situation)
        if missed := [describe(job.configuration) for job in search.queue if job.by_hand]:
            cause = "The search ended" if entry.reason else "The deadline came"
            self.notes.append(f"{cause} before these jobs of a person: {'; '.join(missed)}.")
        if entry.reason:
            self.notes.append(f"The search ended early{in_situation(entry.situation)}: {entry.reason}.")
        search.end_entry, search.queue = entry, []

    def _reopen(self, entry: journal.Reopened) -> None:
        earlier = self.search_in(entry.situation)
        earlier.outdated, earlier.watching, earlier.awaiting = not entry.by_hand, None, None
        del self._latest[hashable_key(entry.situation)]
        if entry.by_hand:
            self.search_in(entry.situation).by_hand = True

    def _roll_back(self, entry: journal.RolledBack) -> None:
        undone = self._promoted[hashable_key(entry.situation)].pop()
        self.rollbacks.append(entry)
        self.latest_in(entry.situation).stop_watching()
        for search in (*self._past, *self.searches):
            if search.promoted and search.situation == entry.situation and search.best == undone:
                search.promoted = False
                reason = f"A candidate was promoted, and later rolled back: {entry.reason}."
                search.verdict = search.verdict and replace(
                    search.verdict, better=False, reason=reason, code=Reason.ROLLED_BACK
                )
        where = in_situation(entry.situation)
        self.notes.append(f"Rolled back {describe(undone)}{where} at event {entry.at.position:,}: {entry.reason}.")

    def _add_baseline(self, configuration: Configuration) -> None:
        self.sources[baseline_tag(len(self._baselines))] = TagMeaning("baseline", configuration)
        self._baselines.append(configuration)
