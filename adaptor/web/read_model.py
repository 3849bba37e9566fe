"""The pages' read model of a study: its state, and the history that the loop does not keep."""

from __future__ import annotations

from dataclasses import dataclass, field

from pydantic import ValidationError

from adaptor.core.configuration import Situation
from adaptor.core.formatting import describe
from adaptor.errors import AdaptorError
from adaptor.loop.analyze.progress import OpenTrial, Progress
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.search_state import SearchState, Trial
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.queries.entry_text import Tone, entry_text
from adaptor.stats.inference.verdict import Verdict
from adaptor.stores.base import Deleted, Store
from adaptor.study import Study
from adaptor.study.situations import Key, hashable_key


@dataclass(slots=True, eq=False)
class SearchRecord:
    """A search with at least one trial, and the study as it was defined at the time."""

    study: Study
    round: journal.RoundOpened
    search_state: SearchState
    shares: list[tuple[float, float]] = field(default_factory=list)
    """The time and the new value of each change in the candidates' share. Parallel trials' shares are summed."""

    @property
    def trials(self) -> list[Trial]:
        return self.search_state.trials

    @property
    def number(self) -> int:
        """The number of its first trial, which identifies the search."""
        return self.trials[0].started.trial

    @property
    def title(self) -> str:
        last = self.trials[-1].started.trial
        trials = f"trials {self.number:,} to {last:,}" if last > self.number else f"trial {last:,}"
        situation = self.search_state.situation
        return f"{describe(situation)}: {trials}" if situation else trials.capitalize()


@dataclass(frozen=True, slots=True)
class PromotionRecord:
    study: Study
    verdict: Verdict | None
    time: float


@dataclass(frozen=True, slots=True)
class StoreUpdate:
    """What the store holds that a read model has not applied yet."""

    documents: list[str]
    entries: list[journal.Entry]
    progress: Progress | None
    events: tuple[int, int]
    """The counts of all events, and of rejected events."""
    deleted: Deleted


@dataclass(frozen=True, slots=True)
class TimelineLine:
    entry: int
    at: journal.Stamp
    text: str
    tone: Tone


class ReplacedError(AdaptorError):
    """The store's journal is no longer the one that has been read so far."""


class ReadModel:
    """To bring it up to date, call `read`, and pass the result to `apply_update`."""

    def __init__(self, name: str, study: Study | None = None) -> None:
        self.name = name
        self.can_apply = study.can_apply if study else None
        """Whether adaptor puts the baseline on a system. The journal does not tell, so it is None without `study`."""
        self.lacks_apply = bool(study and study.lacks_apply)
        self.file = study.file if study else None
        """The study's file, for the commands that a page suggests."""
        self.state = StudyState()
        self.searches: dict[int, SearchRecord] = {}
        self.promotions: dict[Key, list[PromotionRecord]] = {}
        """For each situation, the promotions that have not been rolled back, oldest first."""
        self.lines: list[TimelineLine] = []
        self.step_times: dict[int, list[float]] = {}
        """When each trial began each of its steps."""
        self.events, self.rejected = 0, 0
        self.deleted = Deleted()
        self.progress: Progress | None = None
        self.killed = False
        """The journal does not record a kill, so the caller sets this from `was_killed`."""
        self._last_document = ""
        self._exposed: SearchRecord | None = None

    def read(self, store: Store) -> StoreUpdate:
        """Fetches what is new without changing the read model, so that no lock is needed while the store answers."""
        known = self.state.entries
        progress_json = store.progress(self.name)
        documents = store.journal(self.name, max(known - 1, 0))
        if known and (not documents or documents.pop(0) != self._last_document):
            raise ReplacedError(f"The journal of '{self.name}' has been replaced.")
        try:
            entries = list(map(journal.parse_entry, documents))
            progress = Progress.model_validate_json(progress_json) if progress_json else None
        except ValidationError:
            raise AdaptorError(f"The journal of '{self.name}' is damaged, or a newer adaptor wrote it.") from None
        if entries and not known and entries[0].kind != "round_opened":
            raise AdaptorError(f"The journal of '{self.name}' has lost its first entry.")
        stamps = [entries[-1].at if entries else self.state.stamp, *([progress.at] if progress else [])]
        at = max(stamps, key=lambda stamp: stamp.position)
        later, rejected = store.count(self.name, at.position)
        events = at.position + later, at.rejected + rejected
        return StoreUpdate(documents, entries, progress, events, store.deleted(self.name))

    def apply_update(self, update: StoreUpdate) -> None:
        for entry in update.entries:
            self._apply(entry)
        if update.documents:
            self._last_document, self.killed = update.documents[-1], False
        self.progress, (self.events, self.rejected) = update.progress, update.events
        self.deleted = update.deleted

    @property
    def running(self) -> bool:
        return bool(self.state.entries) and self.state.run_end is None and not self.killed

    @property
    def latest(self) -> float:
        """The time of the study's last entry or progress report."""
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
        return self.promotions.get(hashable_key(situation), [])

    def _apply(self, entry: journal.Entry) -> None:
        state = self.state
        repeated_forecast = isinstance(entry, journal.Forecasted) and state.latest_in(entry.situation).forecast
        state.apply(entry)
        match entry:
            case journal.RoundOpened():
                self.promotions = {hashable_key(each): self.promotions_in(each) for each in state.promoted_in}
            case journal.TrialStarted():
                self.step_times[entry.trial] = [entry.at.time]
                if len((search := state.latest_in(entry.situation)).trials) == 1:
                    self.searches[entry.trial] = SearchRecord(state.study, state.round, search)
            case journal.StepStarted():
                self.step_times[entry.trial].append(entry.at.time)
            case journal.Promoted():
                promotion = PromotionRecord(state.study, state.latest_in(entry.situation).verdict, entry.at.time)
                self.promotions.setdefault(hashable_key(entry.situation), []).append(promotion)
            case journal.RolledBack():
                self.promotions_in(entry.situation).pop()
        self._record_share(entry.at.time)
        # Later Watching entries are only checkpoints for a restart, and days of watching leave thousands.
        if not (isinstance(entry, journal.Watching) and entry.windows and not entry.reason):
            text, tone = entry_text(entry, state)
            self.lines.append(TimelineLine(state.entries - 1, entry.at, text, "routine" if repeated_forecast else tone))

    def _record_share(self, time: float) -> None:
        state = self.state
        idle = state.run_end or state.held or state.paused
        trials = [] if idle else state.current_search.open_trials
        exposed = self.searches[state.current_search.trials[0].started.trial] if trials else None
        if self._exposed and self._exposed is not exposed:
            self._exposed.shares.append((time, 0.0))
        if exposed:
            running = trials if trials[0].started.member else trials[: state.run.workers]
            share = round(sum(trial.started.share_at(trial.step) for trial in running), 12)
            if not exposed.shares or exposed.shares[-1][1] != share:
                exposed.shares.append((time, share))
        self._exposed = exposed


def load_read_model(store: Store, name: str, study: Study | None = None) -> ReadModel:
    """Reads the study's whole journal, and checks whether its run was killed."""
    read_model = ReadModel(name, study)
    read_model.apply_update(read_model.read(store))
    read_model.killed = read_model.running and was_killed(store, name, read_model.state.entries)
    return read_model


def was_killed(store: Store, name: str, entries: int) -> bool:
    """Whether a run that was still active after `entries` entries has been killed.

    A run that ends normally writes another entry before it releases its claim.
    """
    return not store.is_claimed(name) and not store.journal(name, entries)
