"""The loop's state: the journal's knowledge, and the counts of the events since each entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

from adaptor.errors import AdaptorError
from adaptor.events import Events
from adaptor.loop import journal
from adaptor.loop.knowledge import Knowledge
from adaptor.loop.monitor import Batch, Monitor
from adaptor.loop.tally import Tally
from adaptor.loop.vigil import Vigil
from adaptor.study.situations import Key, key_of

Stored = Callable[[int], Iterable[Events]]
"""The stored events from a position on."""
LATE_EVENTS = 50_000
"""For about this many events after its situation has ended, a waiting trial still counts its own that arrive late."""


class State:
    monitor: Monitor

    def __init__(self) -> None:
        self.knowledge = Knowledge()
        self.tallies: dict[int, Tally] = {}
        """By trial. Only those of the current situation take events; the others wait."""
        self._vigils: dict[Key, Vigil] = {}
        self._left_at: dict[int, int] = {}
        """The trials that may still get late events, each with the position at which its situation ended."""

    @classmethod
    def restored(cls, entries: Sequence[journal.Entry], stored: Stored) -> State:
        """As it was at the last entry. Only the events of what is still open there are read again."""
        state, reader, still_open = cls(), _Reader(stored), _still_open(entries)
        for entry in entries:
            if state.counters or state._left_at:
                state._count_again(reader, entry.at.position)
            if isinstance(entry, journal.TrialStarted | journal.Watching) and id(entry) not in still_open:
                state.knowledge.apply(entry)
                state._stop_waiting_for_late_events(entry)
            else:
                state.apply(entry)
        return state

    @property
    def open_tallies(self) -> list[Tally]:
        """Of the current situation, oldest first."""
        trials = self.knowledge.tuning.open_trials if self.knowledge.situation_seen else ()
        return [self.tallies[trial.started.trial] for trial in trials if trial.started.trial in self.tallies]

    @property
    def vigil(self) -> Vigil | None:
        return self._vigils.get(key_of(self.knowledge.situation)) if self.knowledge.situation_seen else None

    @property
    def counters(self) -> Sequence[Tally | Vigil]:
        return [vigil] if (vigil := self.vigil) else self.open_tallies

    @property
    def harm(self) -> float:
        """Waiting trials included."""
        return self.knowledge.harm + sum(each.harm.so_far for each in self.tallies.values())

    def count(self, batch: Batch) -> tuple[int, Tally | Vigil | None]:
        """Counts events up to the next that calls for a decision. Returns how many, and who counted them."""
        counters, waiting = self.counters, [self.tallies[trial] for trial in self._left_at]
        only = counters[0] if len(counters) == 1 else None
        if len(counters) < 2 and not (waiting and any(self.tally_of(tag) in waiting for tag in set(batch.tags))):
            return (only.take(batch), only) if only else (len(batch), None)

        def owner_of(tag: str) -> Tally | Vigil | None:
            tally = self.tally_of(tag)
            return tally if tally in waiting or tally in counters else only

        owner = owner_of(batch.tags[0])
        run = batch[: sum(1 for _ in takewhile(lambda tag: owner_of(tag) is owner, batch.tags))]
        if isinstance(owner, Tally) and owner in waiting:
            return owner.take_late(run), owner
        return (owner.take(run), owner) if owner else (len(run), None)

    def tally_of(self, tag: str) -> Tally | None:
        source = self.knowledge.sources.get(tag)
        return self.tallies.get(source.trial) if source and source.trial else None

    def apply(self, entry: journal.Entry) -> None:
        knowledge = self.knowledge
        if isinstance(entry, journal.SituationEntered):
            for tally in self.open_tallies:
                tally.situation_changed()
                self._left_at[tally.started.trial] = entry.at.position
        knowledge.apply(entry)
        match entry:
            case journal.RoundOpened():
                self.monitor, self.tallies, self._vigils = Monitor(knowledge.study), {}, {}
            case journal.TrialStarted():
                self.tallies[entry.trial] = Tally(knowledge.study, entry, self.monitor, knowledge.tuning)
            case journal.Watching():
                self._vigils[key_of(entry.situation)] = Vigil(knowledge.study, entry, self.monitor, knowledge)
            case journal.StepStarted() if entry.trial in self.tallies:
                self.tallies[entry.trial].begin_step(entry.step)
            case journal.TrialEnded():
                self.tallies.pop(entry.trial, None)
        self._vigils = {key: each for key, each in self._vigils.items() if knowledge.latest_in(dict(key)).watching}
        self._stop_waiting_for_late_events(entry)
        resumes = isinstance(entry, journal.RunStarted | journal.Released | journal.Resumed | journal.SituationEntered)
        for counter in self.counters if resumes else ():
            counter.warm_up_again()
        for tally in self.open_tallies if resumes or isinstance(entry, journal.TrialStarted) else ():
            cap = knowledge.run.harm
            tally.harm.allowance = math.inf if cap is None else cap - self.harm + tally.harm.so_far

    def _stop_waiting_for_late_events(self, entry: journal.Entry) -> None:
        """Without an end to it, a restart would have to read every event since the trial began to wait."""
        self._left_at = {
            trial: position
            for trial, position in self._left_at.items()
            if trial in self.tallies and self.tallies[trial] not in self.open_tallies
            if entry.at.position - position < LATE_EVENTS
        }

    def _count_again(self, reader: _Reader, stop: int) -> None:
        position = self.knowledge.stamp.position
        while position < stop:
            events = reader.read(position, stop)
            if not len(events):
                name = self.knowledge.study.name
                raise AdaptorError(f"The store has lost events of '{name}' that its journal counts.")
            batch, position = self.monitor.read(events), position + len(events)
            while len(batch):
                batch = batch[self.count(batch)[0] :]


def _still_open(entries: Sequence[journal.Entry]) -> set[int]:
    """The identities of the trials' starts that have no end, and of each situation's last mark of watching."""
    latest: dict[int | Key, journal.Entry] = {}
    for entry in entries:
        match entry:
            case journal.TrialStarted():
                latest[entry.trial] = entry
            case journal.TrialEnded():
                latest.pop(entry.trial, None)
            case journal.Watching():
                latest[key_of(entry.situation)] = entry
    return set(map(id, latest.values()))


class _Reader:
    """Keeps its page, since beside a slow trial there are many entries with few events between them."""

    def __init__(self, stored: Stored) -> None:
        self._stored = stored
        self._first, self._page = 0, Events()

    def read(self, start: int, stop: int) -> Events:
        if not self._first <= start < self._first + len(self._page):
            self._first, self._page = start, next(iter(self._stored(start)), Events())
        return self._page[start - self._first : stop - self._first]
