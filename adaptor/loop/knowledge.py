"""Knowledge: the state of a study, folded from its journal."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from adaptor.directive import Configuration, Offer, Situation, Source
from adaptor.loop.journal import (
    Concluded,
    Entry,
    Held,
    ModelFitted,
    Noted,
    Promoted,
    Released,
    RoundOpened,
    RunEnded,
    RunStarted,
    SearchEnded,
    SituationEntered,
    Stamp,
    StepStarted,
    TrialEnded,
    TrialStarted,
)
from adaptor.loop.tags import ARMS, baseline_tag, trial_tag
from adaptor.search.base import History, Outcome
from adaptor.stats.model import Cell, Model
from adaptor.stats.summary import Summary
from adaptor.stats.verdict import Verdict
from adaptor.study import Study
from adaptor.study.situations import Key, key_of


@dataclass(slots=True)
class Trial:
    started: TrialStarted
    step: int = 0
    ended: TrialEnded | None = None


@dataclass(slots=True)
class Tuning:
    """One situation's way through one round."""

    situation: Situation
    trials: list[Trial] = field(default_factory=list)
    model: Model | None = None
    search: SearchEnded | None = None
    verdict: Verdict | None = None
    promoted: bool = False

    @property
    def ended(self) -> list[tuple[TrialStarted, TrialEnded]]:
        return [(trial.started, trial.ended) for trial in self.trials if trial.ended]

    @property
    def control(self) -> Summary:
        return sum((ended.control.tested for _, ended in self.ended), Summary())

    def outcomes(self) -> list[Outcome]:
        level = self.control.mean
        outcomes = []
        for started, ended in self.ended:
            summary = ended.candidate.tested
            variance = None if summary.variance is None else summary.variance / summary.count
            if ended.contrast:
                summary, variance = (
                    replace(summary, mean=level + ended.contrast.difference),
                    ended.contrast.variance,
                )
            outcomes.append(
                Outcome(
                    started.configuration,
                    started.phase,
                    started.stage,
                    ended.status,
                    summary,
                    variance,
                    ended.harmful,
                )
            )
        return outcomes

    def cells(self) -> list[Cell]:
        """What it measured, for other searches to learn from."""
        cells = [Cell(self.situation, each.configuration, each.summary, each.harmful) for each in self.outcomes()]
        cells += [Cell(self.situation, trial.started.baseline, self.control) for trial in self.trials[:1]]
        return [cell for cell in cells if cell.summary.count]


class Knowledge:
    study: Study
    round: RoundOpened

    def __init__(self, journal: Iterable[Entry] = ()) -> None:
        self.entries = 0
        self.stamp = Stamp(position=0, rejected=0, time=0.0)
        self.trials: list[Trial] = []
        self.situation: Situation = {}
        self.situation_seen = False
        """Whether this run has learnt which situation the system is in."""
        self.tunings: dict[Key, Tuning] = {}
        self.baselines: list[Configuration] = []
        """Every baseline that there has been. Its place here is in its tag."""
        self.sources: dict[str, Source] = {}
        """What each tag stands for."""
        self.identity = ""
        """Differs between studies, even between two of one name in different stores."""
        self.run_end: RunEnded | None = None
        self.held: str | None = None
        self.notes: list[str] = []
        self._promoted: dict[Key, Configuration] = {}
        self._past: list[Tuning] = []
        for entry in journal:
            self.apply(entry)

    def apply(self, entry: Entry) -> None:
        match entry:
            case RoundOpened():
                self._open_round(entry)
            case RunStarted():
                self.run_end = self.held = None
                self.situation_seen = bool(not self.study.situation or self.open_trial or self.round.offers)
            case RunEnded():
                self.run_end = entry
            case Held():
                self.held = entry.reason
            case Released():
                self.held = None
            case Noted():
                self.notes.append(entry.note)
            case SituationEntered():
                self.situation, self.situation_seen = entry.situation, True
            case ModelFitted():
                self.tuning_in(entry.model.situation).model = entry.model
            case TrialStarted():
                self._start_trial(entry)
            case StepStarted():
                self.trials[entry.trial - 1].step = entry.step
            case TrialEnded():
                self.trials[entry.trial - 1].ended = entry
            case SearchEnded():
                self.tuning_in(entry.situation).search = entry
            case Concluded():
                self.tuning_in(entry.situation).verdict = entry.verdict
            case Promoted():
                self._promoted[key_of(entry.situation)] = entry.configuration
                self._add_baseline(entry.configuration)
                self.tuning_in(entry.situation).promoted = True
        self.entries += 1
        self.stamp = entry.at

    def _open_round(self, entry: RoundOpened) -> None:
        study = Study.model_validate(entry.definition)
        if not self.entries or study.baseline != self.study.baseline or entry.offers:
            # A person who writes new baselines into the file overrules earlier promotions.
            self._promoted.clear()
            self._add_baseline(study.baseline)
        # A replay that knew its earlier trials would confirm on the very events that had steered it.
        self._past = [] if entry.offers else [*self._past, *self.tunings.values()]
        self.study, self.round, self.tunings, self.notes = study, entry, {}, list(entry.notes)
        self.identity = self.identity or hashlib.sha256(f"{study.name}{entry.at.time}".encode()).hexdigest()[:6]

    def _start_trial(self, entry: TrialStarted) -> None:
        self.trials.append(Trial(entry))
        self.tuning_in(entry.situation).trials.append(self.trials[-1])
        for step in range(len(entry.steps)):
            for arm, configuration in enumerate((entry.baseline, entry.configuration)):
                self.sources[trial_tag(entry.trial, step, arm)] = Source(ARMS[arm], configuration, entry.trial, step)

    def _add_baseline(self, configuration: Configuration) -> None:
        self.sources[baseline_tag(len(self.baselines))] = Source("baseline", configuration)
        self.baselines.append(configuration)

    def tuning_in(self, situation: Situation) -> Tuning:
        return self.tunings.setdefault(key_of(situation), Tuning(situation))

    @property
    def tuning(self) -> Tuning:
        return self.tunings.get(key_of(self.situation)) or Tuning(self.situation)

    def baseline_in(self, situation: Situation) -> Configuration:
        return self._promoted.get(key_of(situation)) or self.study.baseline

    @property
    def baseline(self) -> Configuration:
        return self.baseline_in(self.situation)

    @property
    def promotions(self) -> list[Configuration]:
        return list(self._promoted.values())

    @property
    def open_trial(self) -> Trial | None:
        return self.trials[-1] if self.trials and self.trials[-1].ended is None else None

    @property
    def under_way(self) -> bool:
        """Whether the search in the current situation has begun and has no verdict yet."""
        return bool(self.tuning.trials) and self.tuning.verdict is None

    @property
    def next_offer(self) -> Offer | None:
        """A recording's first situation that has no verdict yet."""
        concluded = [tuning.situation for tuning in self.tunings.values() if tuning.verdict]
        return next((offer for offer in self.round.offers if offer.situation not in concluded), None)

    def cells(self, but: Tuning | None = None) -> list[Cell]:
        tunings = [tuning for tuning in (*self._past, *self.tunings.values()) if tuning is not but]
        return [cell for tuning in tunings for cell in tuning.cells()]

    def history(self) -> History:
        tuning = self.tuning
        earlier = [cell for cell in self.cells(but=tuning) if self.study.allows(cell.configuration)]
        knowledge = (*self.round.knowledge, *earlier)
        return History(self.situation, self.baseline, tuning.control, knowledge, tuple(tuning.outcomes()))
