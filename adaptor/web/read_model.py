"""A study as its viewers know it: the journal's knowledge, and the course of things that the loop forgets."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from pydantic import ValidationError

from adaptor.core.configuration import Situation
from adaptor.core.formatting import describe
from adaptor.errors import AdaptorError
from adaptor.loop.analyze.progress import OpenTrial, Progress
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.search_state import SearchState, Trial
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.stats.inference.verdict import Verdict
from adaptor.stores.base import Store
from adaptor.study import Study
from adaptor.study.situations import Key, key_of
from adaptor.web.views.timeline import Line, line_of


@dataclass(slots=True, eq=False)
class SearchRecord:
    """A tuning that has tried something, with the study as it was defined then."""

    study: Study
    round: journal.RoundOpened
    search_state: SearchState
    shares: list[tuple[float, float]] = field(default_factory=list)
    """Each moment at which the candidates' share changed. Trials side by side add up."""

    @property
    def number(self) -> int:
        """Its first trial's."""
        return self.search_state.trials[0].started.trial

    @property
    def title(self) -> str:
        last = self.search_state.trials[-1].started.trial
        trials = f"trials {self.number:,} to {last:,}" if last > self.number else f"trial {last:,}"
        return (
            f"{describe(self.search_state.situation)}: {trials}" if self.search_state.situation else trials.capitalize()
        )


@dataclass(frozen=True, slots=True)
class PromotionRecord:
    study: Study
    verdict: Verdict | None
    time: float


@dataclass(frozen=True, slots=True)
class StoreUpdate:
    """What a store holds beyond a chronicle."""

    documents: list[str]
    entries: list[journal.Entry]
    progress: Progress | None
    events: tuple[int, int]
    """All of them, and the rejected ones."""


class ReplacedError(AdaptorError):
    """The store holds another journal than the one that was read so far."""


class ReadModel:
    def __init__(self, name: str) -> None:
        self.name = name
        self.state = StudyState()
        self.searches: dict[int, SearchRecord] = {}
        self.promotions: dict[Key, list[PromotionRecord]] = {}
        """Those that stand, oldest first."""
        self.lines: list[Line] = []
        self.step_times: dict[int, list[float]] = {}
        """When each trial began each of its steps."""
        self.events, self.rejected = 0, 0
        self.progress: Progress | None = None
        self.killed = False
        """The journal cannot tell. Whoever has asked the store sets it."""
        self._last_document = ""
        self._exposed: SearchRecord | None = None

    def read(self, store: Store) -> StoreUpdate:
        """Changes nothing, so viewers need not wait for the store."""
        known = self.state.entries
        shown = store.progress(self.name)
        documents = store.journal(self.name, max(known - 1, 0))
        if known and (not documents or documents.pop(0) != self._last_document):
            raise ReplacedError(f"The journal of '{self.name}' has been replaced.")
        try:
            entries = list(map(journal.parse_entry, documents))
            progress = Progress.model_validate_json(shown) if shown else None
        except ValidationError:
            raise AdaptorError(f"The journal of '{self.name}' is damaged, or a newer adaptor wrote it.") from None
        if entries and not known and entries[0].kind != "round_opened":
            raise AdaptorError(f"The journal of '{self.name}' has lost its first entry.")
        stamps = [entries[-1].at if entries else self.state.stamp, *([progress.at] if progress else [])]
        at = max(stamps, key=lambda stamp: stamp.position)
        later, rejected = store.count(self.name, at.position)
        return StoreUpdate(documents, entries, progress, (at.position + later, at.rejected + rejected))

    def take(self, news: StoreUpdate) -> None:
        for entry in news.entries:
            self._apply(entry)
        if news.documents:
            self._last_document, self.killed = news.documents[-1], False
        self.progress, (self.events, self.rejected) = news.progress, news.events

    @property
    def running(self) -> bool:
        return bool(self.state.entries) and self.state.run_end is None and not self.killed

    @property
    def latest(self) -> float:
        """When the study last did something."""
        return max(self.state.stamp.time, self.progress.at.time if self.progress else 0)

    @property
    def current(self) -> SearchRecord | None:
        """The last search in the system's situation, or else the last of all."""
        searches = list(reversed(self.searches.values()))
        here = (search for search in searches if search.search_state.situation == self.state.situation)
        return next(here, searches[0] if searches else None)

    def measured(self, trial: Trial) -> journal.TrialEnded | OpenTrial | None:
        open_trials = self.progress.trials if self.progress else ()
        return trial.ended or next((each for each in open_trials if each.trial == trial.started.trial), None)

    def promotions_in(self, situation: Situation) -> list[PromotionRecord]:
        return self.promotions.get(key_of(situation), [])

    def _apply(self, entry: journal.Entry) -> None:
        state = self.state
        renewed = isinstance(entry, journal.Forecasted) and state.latest_in(entry.situation).forecast
        state.apply(entry)
        match entry:
            case journal.RoundOpened():
                self.promotions = {key_of(each): self.promotions_in(each) for each in state.promoted_in}
            case journal.TrialStarted():
                self.step_times[entry.trial] = [entry.at.time]
                if len((search := state.latest_in(entry.situation)).trials) == 1:
                    self.searches[entry.trial] = SearchRecord(state.study, state.round, search)
            case journal.StepStarted():
                self.step_times[entry.trial].append(entry.at.time)
            case journal.Promoted():
                promotion = PromotionRecord(state.study, state.latest_in(entry.situation).verdict, entry.at.time)
                self.promotions.setdefault(key_of(entry.situation), []).append(promotion)
            case journal.RolledBack():
                self.promotions_in(entry.situation).pop()
        self._follow_share(entry.at.time)
        if line := line_of(entry, state):
            self.lines.append(replace(line, tone="routine") if renewed else line)

    def _follow_share(self, time: float) -> None:
        state = self.state
        idle = state.run_end or state.held or state.paused
        trials = [] if idle else state.current_search.open_trials
        exposed = self.searches[state.current_search.trials[0].started.trial] if trials else None
        if self._exposed and self._exposed is not exposed:
            self._exposed.shares.append((time, 0.0))
        if exposed:
            share = sum(trial.started.steps[trial.step].share for trial in trials[: state.run.workers])
            if not exposed.shares or exposed.shares[-1][1] != share:
                exposed.shares.append((time, share))
        self._exposed = exposed


def chronicle_of(store: Store, name: str) -> ReadModel:
    """As it stands now."""
    read_model = ReadModel(name)
    read_model.take(read_model.read(store))
    read_model.killed = read_model.running and is_cut_off(store, name, read_model.state.entries)
    return read_model


def is_cut_off(store: Store, name: str, entries: int) -> bool:
    """Of a run that had not ended after so many entries. One that ends well writes another before it lets go."""
    return not store.is_claimed(name) and not store.journal(name, entries)
