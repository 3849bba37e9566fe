"""Routes parsed events to the statistics of the open trials, or to the drift monitor."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

from adaptor.core.events import Events
from adaptor.errors import AdaptorError
from adaptor.loop.analyze.drift import DriftMonitor
from adaptor.loop.analyze.late_events import LateEventCounter
from adaptor.loop.analyze.trial_group import TrialGroup
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.monitor.parser import EventParser, ParsedEvents
from adaptor.study.situations import Key, hashable_key

Stored = Callable[[int], Iterable[Events]]
"""Returns the stored events from a position on."""
Counter = TrialStatistics | TrialGroup | DriftMonitor
LATE_EVENTS = 50_000
"""A waiting trial still counts its late events, for about this many events after its situation has ended."""


class Analyzer:
    parser: EventParser

    def __init__(self) -> None:
        self.state = StudyState()
        self.trial_statistics: dict[int, TrialStatistics] = {}
        """By trial number. Only the trials of the current situation are scored; the others wait."""
        self._groups: dict[int, TrialGroup] = {}
        self._late = LateEventCounter()
        self._drift_monitors: dict[Key, DriftMonitor] = {}
        self._left_at: dict[int, int] = {}
        """The trials that may still get late events, each with the position at which its situation ended."""

    @classmethod
    def restored(cls, entries: Sequence[journal.Entry], stored: Stored) -> Analyzer:
        """Rebuilds the analyzer as it was at the last entry.

        Only the events of open trials and watches are read again.
        """
        analyzer, reader, still_open = cls(), _Reader(stored), _still_open(entries)
        last_end = max((place for place, each in enumerate(entries) if isinstance(each, journal.TrialEnded)), default=0)
        for place, entry in enumerate(entries):
            if (
                analyzer.counters
                or analyzer._left_at
                or (place > last_end and LateEventCounter.is_counting(analyzer.state))
            ):
                analyzer._count_again(reader, entry.at.position)
            if isinstance(entry, journal.TrialStarted | journal.Watching) and id(entry) not in still_open:
                analyzer.state.apply(entry)
                analyzer._stop_waiting_for_late_events(entry)
            else:
                analyzer.apply(entry)
        return analyzer

    @property
    def open_trial_statistics(self) -> list[TrialStatistics]:
        """The statistics of the current situation's open trials, oldest first."""
        trials = self.state.current_search.open_trials if self.state.situation_seen else ()
        return [each for trial in trials if (each := self.trial_statistics.get(trial.started.trial))]

    @property
    def group(self) -> TrialGroup | None:
        """The current situation's group, if it has one. No other trial is then open there."""
        return next((self._groups.get(each.started.group) for each in self.open_trial_statistics), None)

    @property
    def drift_monitor(self) -> DriftMonitor | None:
        return self._drift_monitors.get(hashable_key(self.state.situation)) if self.state.situation_seen else None

    @property
    def counters(self) -> Sequence[Counter]:
        return [only] if (only := self.drift_monitor or self.group) else self.open_trial_statistics

    @property
    def harm(self) -> float:
        """The harm of this round so far, including that of open and waiting trials and of events on their way."""
        ended = self.state.harm * (1 + self.state.current_search.uncounted_share)
        return ended + sum(each.harm.so_far for each in self.trial_statistics.values())

    def count(self, batch: ParsedEvents) -> tuple[int, Counter | None]:
        """Counts events up to the next that may lead to a decision. Returns their number, and what counted them."""
        taken, counter = self._route(batch)
        self._late.add(batch, taken, self.state)
        return taken, counter

    def with_late_events(self, entry: journal.Entry) -> journal.Entry:
        """Adds to a trial's end the events of earlier trials that have come since the last one."""
        if isinstance(entry, journal.TrialEnded) and (late := self._late.counted):
            return entry.model_copy(update={"late": late})
        return entry

    def _route(self, batch: ParsedEvents) -> tuple[int, Counter | None]:
        counters, waiting = self.counters, [self._counter_of(self.trial_statistics[trial]) for trial in self._left_at]
        only = counters[0] if len(counters) == 1 else None
        if len(counters) < 2 and not (waiting and any(self._owner_of(tag) in waiting for tag in set(batch.tags))):
            return (only.take(batch), only) if only else (len(batch), None)

        def owner_of(tag: str) -> Counter | None:
            owner = self._owner_of(tag)
            return owner if owner in waiting or owner in counters else only

        owner = owner_of(batch.tags[0])
        run = batch[: sum(1 for _ in takewhile(lambda tag: owner_of(tag) is owner, batch.tags))]
        if isinstance(owner, TrialStatistics) and owner in waiting:
            return owner.take_late(run), owner
        if isinstance(owner, TrialGroup) and owner in waiting:
            return owner.take(run, late=True), owner
        return (owner.take(run), owner) if owner else (len(run), None)

    def statistics_of(self, tag: str) -> list[TrialStatistics]:
        """The open trials that count this tag's events. Those of a group's control count for each member."""
        if isinstance(owner := self._owner_of(tag), TrialGroup):
            source = self.state.sources[tag]
            return [each for each in owner.members if source.arm == "control" or source.trial == each.started.trial]
        return [owner] if owner else []

    def apply(self, entry: journal.Entry) -> None:
        state = self.state
        if isinstance(entry, journal.SituationEntered):
            for statistics in self.open_trial_statistics:
                statistics.situation_changed()
                self._left_at[statistics.started.trial] = entry.at.position
        state.apply(entry)
        if isinstance(entry, journal.TrialEnded | journal.RoundOpened):
            self._late = LateEventCounter()
        match entry:
            case journal.RoundOpened():
                self.parser, self.trial_statistics, self._drift_monitors = EventParser(state.study), {}, {}
                self._groups = {}
            case journal.TrialStarted():
                statistics = TrialStatistics(state.study, entry, self.parser, state.current_search)
                self.trial_statistics[entry.trial] = statistics
                if entry.member:
                    self._groups.setdefault(entry.group, TrialGroup(entry.group, state)).members.append(statistics)
            case journal.Watching():
                monitor = DriftMonitor(state.study, entry, self.parser, state)
                self._drift_monitors[hashable_key(entry.situation)] = monitor
            case journal.StepStarted() if entry.trial in self.trial_statistics:
                self.trial_statistics[entry.trial].begin_step(entry.step)
            case journal.Elapsed(trial=int(trial)) if trial in self.trial_statistics:
                self.trial_statistics[trial].elapse(entry)
            case journal.Elapsed(trial=None) if self.drift_monitor:
                self.drift_monitor.end_timed_warm_up()
            case journal.TrialEnded():
                self._end_trial(entry.trial)
        self._drift_monitors = {
            key: each for key, each in self._drift_monitors.items() if state.latest_in(dict(key)).watching
        }
        self._stop_waiting_for_late_events(entry)
        resumes = isinstance(entry, journal.RunStarted | journal.Released | journal.Resumed | journal.SituationEntered)
        if resumes and self.drift_monitor:
            self.drift_monitor.warm_up_again()
        for statistics in self.open_trial_statistics if resumes else ():
            statistics.warm_up_again()
        for statistics in self.open_trial_statistics if resumes or isinstance(entry, journal.TrialStarted) else ():
            cap = state.run.harm
            statistics.harm.allowance = math.inf if cap is None else cap - self.harm + statistics.harm.so_far

    def _owner_of(self, tag: str) -> TrialStatistics | TrialGroup | None:
        number = self.state.group_of(tag) or 0
        return self._groups.get(number) or self.trial_statistics.get(number)

    def _counter_of(self, statistics: TrialStatistics) -> TrialStatistics | TrialGroup:
        return self._groups.get(statistics.started.group, statistics)

    def _end_trial(self, number: int) -> None:
        statistics = self.trial_statistics.pop(number, None)
        if statistics and (group := self._groups.get(statistics.started.group)):
            group.members.remove(statistics)
            if not group.members:
                del self._groups[group.number]

    def _stop_waiting_for_late_events(self, entry: journal.Entry) -> None:
        """Bounds the wait, since a restart would otherwise read every event since the trial began to wait."""
        self._left_at = {
            trial: position
            for trial, position in self._left_at.items()
            if trial in self.trial_statistics and self.trial_statistics[trial] not in self.open_trial_statistics
            if entry.at.position - position < LATE_EVENTS
        }

    def _count_again(self, reader: _Reader, stop: int) -> None:
        position = self.state.stamp.position
        while position < stop:
            events = reader.read(position, stop)
            if not len(events):
                name = self.state.study.name
                raise AdaptorError(f"The store has lost events of '{name}' that its journal counts.")
            batch, position = self.parser.read(events), position + len(events)
            while len(batch):
                batch = batch[self.count(batch)[0] :]


def _still_open(entries: Sequence[journal.Entry]) -> set[int]:
    """Returns the `id` of each open trial's start, and of each situation's last `Watching` entry."""
    latest: dict[int | Key, journal.Entry] = {}
    for entry in entries:
        match entry:
            case journal.TrialStarted():
                latest[entry.trial] = entry
            case journal.TrialEnded():
                latest.pop(entry.trial, None)
            case journal.Watching():
                latest[hashable_key(entry.situation)] = entry
    return set(map(id, latest.values()))


class _Reader:
    """Caches one page of stored events, since parallel trials leave many entries with few events between them."""

    def __init__(self, stored: Stored) -> None:
        self._stored = stored
        self._first, self._page = 0, Events()

    def read(self, start: int, stop: int) -> Events:
        if not self._first <= start < self._first + len(self._page):
            self._first, self._page = start, next(iter(self._stored(start)), Events())
        return self._page[start - self._first : stop - self._first]
