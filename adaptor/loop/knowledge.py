"""Knowledge: the state of a study, folded from its journal."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import replace

from adaptor.directive import Configuration, Offer, Situation, Source
from adaptor.loop import journal
from adaptor.loop.tags import ARMS, baseline_tag, trial_tag
from adaptor.loop.tuning import Trial, Tuning
from adaptor.reasons import Reason
from adaptor.search.base import History
from adaptor.stats.model import Cell
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.situations import Key, key_of
from adaptor.words import describe


class Knowledge:
    study: Study
    round: journal.RoundOpened
    run: journal.RunStarted

    def __init__(self, entries: Iterable[journal.Entry] = ()) -> None:
        self.entries = 0
        self.stamp = journal.Stamp(position=0, rejected=0, time=0.0)
        self.trials: list[Trial] = []
        self.situation: Situation = {}
        self.situation_seen = False
        """Whether this run has learnt which situation the system is in."""
        self.tunings: list[Tuning] = []
        """Of this round, oldest first. A situation has more than one once it has been tuned again."""
        self.sources: dict[str, Source] = {}
        """What each tag stands for."""
        self.identity = ""
        """Differs between studies, even between two of one name in different stores."""
        self.run_end: journal.RunEnded | None = None
        self.held: str | None = None
        self.undelivered: str | None = None
        """Why the system may lack the last directive."""
        self.paused = False
        self.actions = 0
        """How many of the operators' actions have reached the loop."""
        self.jobs = 0
        self.notes: list[str] = []
        self.rollbacks: list[journal.RolledBack] = []
        self.capped_since = 0
        """The position from which `limits.harm` has been what it is."""
        self._cap: float | None = None
        self._baselines: list[Configuration] = []
        self._promoted: dict[Key, list[Configuration]] = {}
        self._latest: dict[Key, Tuning] = {}
        self._past: list[Tuning] = []
        self._owners: list[Tuning] = []
        """Each trial's."""
        for entry in entries:
            self.apply(entry)

    def apply(self, entry: journal.Entry) -> None:
        match entry:
            case journal.RoundOpened():
                self._open_round(entry)
            case journal.RunStarted():
                if new_cap := self._cap != entry.harm:
                    self._cap, self.capped_since = entry.harm, entry.at.position
                self.run, self.run_end, self.held = entry, None, None
                search = self.study.search.model_copy(update={"deadline": entry.deadline})
                self.study = self.study.model_copy(update={"search": search})
                self.situation_seen = bool(not self.study.situation or self.tuning.open_trials or self.round.offers)
                # Under another cap on harm, a search that was cut short may go on.
                for tuning in self.tunings if not entry.watch or new_cap else ():
                    tuning.watching = None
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
            case journal.Noted() if entry.note not in self.notes:
                self.notes.append(entry.note)
            case journal.SituationEntered():
                self.situation, self.situation_seen = entry.situation, True
            case journal.ModelFitted():
                self.tuning_in(entry.model.situation).model = entry.model
            case journal.Queued():
                tuning = self.tuning_in(entry.situation)
                tuning.queue, tuning.dropped = list(entry.jobs), [*tuning.dropped, *entry.dropped]
                self.jobs = max([self.jobs, *(job.number for job in entry.jobs)])
            case journal.Forecasted():
                self.tuning_in(entry.situation).forecast = entry.forecast
            case journal.PlanAccepted():
                tuning = self.tuning_in(entry.situation)
                tuning.exploitation, tuning.queue = entry.exploitation, [job for job in tuning.queue if job.by_hand]
            case journal.TrialStarted():
                self._start_trial(entry)
            case journal.StepStarted():
                self.trials[entry.trial - 1].step = entry.step
            case journal.TrialEnded():
                self._owners[entry.trial - 1].end(self.trials[entry.trial - 1], entry)
            case journal.SearchEnded():
                self._end_search(entry)
            case journal.ApprovalAsked():
                self.tuning_in(entry.situation).awaiting = entry
            case journal.Concluded():
                tuning = self.tuning_in(entry.situation)
                tuning.verdict, tuning.awaiting, tuning.watching, tuning.queue = entry.verdict, None, None, []
            case journal.Promoted():
                self._promoted.setdefault(key_of(entry.situation), []).append(entry.configuration)
                self._add_baseline(entry.configuration)
                self.tuning_in(entry.situation).promoted = True
            case journal.Watching():
                self.tuning_in(entry.situation).watching = entry
            case journal.Alarmed():
                tuning = self.tuning_in(entry.situation)
                tuning.alarm, tuning.watching = entry, None
            case journal.RolledBack():
                self._roll_back(entry)
            case journal.Reopened():
                self._reopen(entry)
        self.entries += 1
        self.stamp = entry.at

    def tuning_in(self, situation: Situation) -> Tuning:
        if key_of(situation) not in self._latest:
            self.tunings.append(Tuning(situation))
            self._latest[key_of(situation)] = self.tunings[-1]
        return self._latest[key_of(situation)]

    def latest_in(self, situation: Situation) -> Tuning:
        """Unlike `tuning_in`, it changes nothing."""
        return self._latest.get(key_of(situation)) or Tuning(situation)

    @property
    def tuning(self) -> Tuning:
        """In the current situation. The open trials of other situations wait."""
        return self.latest_in(self.situation)

    def baselines_in(self, situation: Situation) -> list[Configuration]:
        """From the study's own to the one in force."""
        return [self._baseline, *self._promoted.get(key_of(situation), ())]

    @property
    def baseline(self) -> Configuration:
        return self.baselines_in(self.situation)[-1]

    @property
    def former_baseline(self) -> Configuration | None:
        """The one that the baseline in force replaced, if that was promoted."""
        *earlier, _ = self.baselines_in(self.situation)
        return earlier[-1] if earlier else None

    def bar(self, guardrail: str) -> tuple[Summary, float]:
        """The cost that excuses the baseline past the limit, and its dependence. No promotion sets its own."""
        tunings = [tuning for tuning in (*self._past, *self.tunings) if tuning.situation == self.situation]
        measured = [tuning for tuning in tunings if tuning.promoted] if self.former_baseline else tunings
        ends = [ended for tuning in measured[-1:] for _, ended in tuning.ended]
        readings = [reading for ended in ends for reading in ended.readings if reading.label == guardrail]
        return sum((reading.control for reading in readings), Summary()), readings[-1].dependence if readings else 1.0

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
        return bool(self.tuning.trials) and self.tuning.verdict is None

    @property
    def next_offer(self) -> Offer | None:
        """A recording's first situation that has no verdict yet."""
        concluded = [tuning.situation for tuning in self.tunings if tuning.verdict]
        return next((offer for offer in self.round.offers if offer.situation not in concluded), None)

    @property
    def harm(self) -> float:
        return sum(tuning.harm(self.study.objective.sign) or 0.0 for tuning in self.tunings)

    def cells(self, but: Tuning | None = None) -> list[Cell]:
        return [cell for tuning in (*self._past, *self.tunings) if tuning is not but for cell in tuning.cells()]

    @property
    def vetoed(self) -> list[Configuration]:
        """What an operator has rolled back in this situation and round."""
        return [each.undone for each in self.rollbacks if each.by_hand and each.situation == self.situation]

    def history(self) -> History:
        tuning = self.tuning
        earlier = [cell for cell in self.cells(but=tuning) if self.study.allows(cell.configuration)]
        knowledge = (*self.round.knowledge, *earlier)
        # Once may have been the system's doing. Twice, it does harm that a trial cannot show.
        undone = [each.undone for each in self.rollbacks if each.situation == self.situation]
        barred = [each for each in undone if undone.count(each) > 1]
        trials = [replace(each, harmful=True) if each.configuration in barred else each for each in tuning.outcomes()]
        return History(
            self.situation,
            self.baseline,
            tuning.control,
            knowledge,
            tuple(trials),
            pending=tuple(tuning.pending),
            asked=(*tuning.proposed, *(job.configuration for job in tuning.queue if not job.by_hand)),
            dropped=(*tuning.dropped, *self.vetoed),
            exploitation=tuning.exploitation,
        )

    def _open_round(self, entry: journal.RoundOpened) -> None:
        study = Study.model_validate(entry.definition)
        if not self.entries or study.baseline != self._baseline or entry.offers:
            # A person who writes new baselines into the file overrules earlier promotions.
            self._promoted.clear()
            self._baseline: Configuration = study.baseline
            self._add_baseline(study.baseline)
        # A replay that knew its earlier trials would confirm on the very events that had steered it.
        self._past = [] if entry.offers else [*self._past, *self.tunings]
        self.study, self.round, self.notes = study, entry, list(entry.notes)
        self.tunings, self._latest, self.rollbacks = [], {}, []
        self.identity = self.identity or hashlib.sha256(f"{study.name}{entry.at.time}".encode()).hexdigest()[:6]

    def _start_trial(self, entry: journal.TrialStarted) -> None:
        self.trials.append(Trial(entry))
        self._owners.append(self.tuning_in(entry.situation))
        self._owners[-1].start(self.trials[-1])
        for step in range(len(entry.steps)):
            for arm, configuration in enumerate((entry.baseline, entry.configuration)):
                self.sources[trial_tag(entry.trial, step, arm)] = Source(ARMS[arm], configuration, entry.trial, step)

    def _end_search(self, entry: journal.SearchEnded) -> None:
        tuning = self.tuning_in(entry.situation)
        if missed := [describe(job.configuration) for job in tuning.queue if job.by_hand]:
            self.notes.append(f"The deadline came before these jobs of a person: {'; '.join(missed)}.")
        tuning.search, tuning.queue = entry, []

    def _reopen(self, entry: journal.Reopened) -> None:
        earlier = self.tuning_in(entry.situation)
        earlier.outdated, earlier.watching, earlier.awaiting = not entry.by_hand, None, None
        del self._latest[key_of(entry.situation)]
        if entry.by_hand:
            self.tuning_in(entry.situation).by_hand = True

    def _roll_back(self, entry: journal.RolledBack) -> None:
        undone = self._promoted[key_of(entry.situation)].pop()
        self.rollbacks.append(entry)
        self.latest_in(entry.situation).watching = None
        for tuning in (*self._past, *self.tunings):
            if (
                tuning.promoted
                and tuning.situation == entry.situation
                and tuning.search
                and tuning.search.best == undone
            ):
                tuning.promoted = False
                reason = f"It was promoted, and later rolled back: {entry.reason}."
                tuning.verdict = tuning.verdict and replace(
                    tuning.verdict, better=False, reason=reason, code=Reason.ROLLED_BACK
                )
        where = f" in {describe(entry.situation)}" if entry.situation else ""
        self.notes.append(f"Rolled back {describe(undone)}{where} at event {entry.at.position:,}: {entry.reason}.")

    def _add_baseline(self, configuration: Configuration) -> None:
        self.sources[baseline_tag(len(self._baselines))] = Source("baseline", configuration)
        self._baselines.append(configuration)
