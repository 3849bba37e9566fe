"""The loop's state: the journal's knowledge, and the counts of the events since each entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

from adaptor.errors import AdaptorError
from adaptor.events import Events
from adaptor.loop import journal
from adaptor.loop.knowledge import Knowledge
from adaptor.loop.monitor import Monitor
from adaptor.loop.tally import Tally
from adaptor.loop.vigil import Vigil
from adaptor.study.situations import Key, key_of

Stored = Callable[[int], Iterable[Events]]
"""The stored events from a position on."""


class State:
    monitor: Monitor

    def __init__(self) -> None:
        self.knowledge = Knowledge()
        self.counters: dict[Key, Tally | Vigil] = {}
        """At most one for each situation. Only the current situation's takes events; the others are paused."""

    @classmethod
    def restored(cls, entries: Sequence[journal.Entry], stored: Stored) -> State:
        """As it was at the last entry. Only the events of what is still open there are read again."""
        state, final = cls(), Knowledge(entries)
        opened = [tuning.open_trial.started if tuning.open_trial else tuning.watching for tuning in final.tunings]
        still_open = {id(entry) for entry in opened if entry}
        counted: set[Key] = set()
        for entry in entries:
            if key_of(state.knowledge.situation) in counted and state.counter:
                state._count_again(state.counter, stored, entry.at.position)
            opens = isinstance(entry, journal.TrialStarted | journal.Watching)
            if opens and id(entry) not in still_open:
                state.knowledge.apply(entry)
                continue
            state.apply(entry)
            if opens:
                counted.add(key_of(state.knowledge.situation))
        return state

    @property
    def counter(self) -> Tally | Vigil | None:
        return self.counters.get(key_of(self.knowledge.situation)) if self.knowledge.situation_seen else None

    @property
    def harm(self) -> float:
        """Paused trials included."""
        return self.knowledge.harm + sum(each.harm.so_far for each in self.counters.values() if isinstance(each, Tally))

    def apply(self, entry: journal.Entry) -> None:
        knowledge = self.knowledge
        if isinstance(entry, journal.SituationEntered) and isinstance(self.counter, Tally):
            for losses in self.counter.losses:
                losses.forgive()
        knowledge.apply(entry)
        match entry:
            case journal.RoundOpened():
                self.monitor, self.counters = Monitor(knowledge.study), {}
            case journal.TrialStarted():
                code = self.monitor.code_of(entry.situation)
                self.counters[key_of(entry.situation)] = Tally(knowledge.study, entry, code, knowledge.tuning)
            case journal.Watching():
                code = self.monitor.code_of(entry.situation)
                vigil = Vigil(knowledge.study, entry, code, knowledge)
                self.counters[key_of(entry.situation)] = vigil
            case journal.StepStarted() if isinstance(self.counter, Tally):
                self.counter.begin_step(entry.step)
            case journal.TrialEnded():
                self.counters.pop(key_of(knowledge.trials[entry.trial - 1].started.situation), None)
            case journal.Alarmed():
                self.counters.pop(key_of(entry.situation), None)
            case journal.RunStarted():
                watched = {key_of(tuning.situation) for tuning in knowledge.tunings if tuning.watching}
                self.counters = {
                    key: each for key, each in self.counters.items() if isinstance(each, Tally) or key in watched
                }
        resumes = isinstance(entry, journal.RunStarted | journal.Released | journal.SituationEntered)
        if resumes and self.counter:
            self.counter.warm_up_again()
        if (resumes or isinstance(entry, journal.TrialStarted)) and isinstance(self.counter, Tally):
            cap = knowledge.run.harm
            self.counter.harm.allowance = math.inf if cap is None else cap - self.harm + self.counter.harm.so_far

    def _count_again(self, counter: Tally | Vigil, stored: Stored, stop: int) -> None:
        missing = stop - self.knowledge.stamp.position
        pages = iter(stored(self.knowledge.stamp.position) if missing else ())
        while missing:
            events = next(pages, None)
            if events is None:
                name = self.knowledge.study.name
                raise AdaptorError(f"The store has lost events of '{name}' that its journal counts.")
            batch = self.monitor.read(events[:missing])
            missing -= len(batch)
            while len(batch):
                batch = batch[counter.take(batch) :]
