"""Deriving a study's decisions again from its stored events, and checking them against its journal.

What came from outside the events is taken from the journal: which configurations the search proposed, when runs
began and ended, what operators asked for, and that a trial failed or fell silent. None of these can win a confirmation.
"""

from __future__ import annotations

import math
import sys
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from adaptor.directive import Configuration
from adaptor.events import Shortage
from adaptor.loop import journal
from adaptor.loop.checks import Ending
from adaptor.loop.journal import FINISHED, HARM_LIMIT
from adaptor.loop.machine import Loop
from adaptor.loop.state import State
from adaptor.search.base import Forecast, History, Proposal
from adaptor.sources import read_entries
from adaptor.stores.base import Page, Store
from adaptor.study import Study
from adaptor.study.sections import Limits

_NOT_DERIVED = ("time", "budget")


@dataclass(frozen=True, slots=True)
class Audit:
    study: str
    ok: bool
    mismatch: str | None
    """The first: all that follows would differ because of it."""
    events: int
    trials: int
    aborts: int
    verdicts: int
    promotions: int


class _MismatchError(Exception):
    pass


def audit(store: Store, name: str) -> Audit:
    # Counted first: a running study stores each event together with the entries that it leads to.
    events = store.count(name)[0]
    # A model decides nothing by itself: it only leads to proposals.
    entries: list[journal.Entry] = [
        entry for entry in read_entries(store, name) if not isinstance(entry, journal.ModelFitted)
    ]
    replay, mismatch = _Replay(entries, store.events(name)), None
    try:
        replay.run(events)
    except _MismatchError as error:
        mismatch = str(error)
    kinds = Counter(entry.kind for entry in entries[: replay.checked])
    aborts = sum(getattr(entry, "status", None) == "aborted" for entry in entries[: replay.checked])
    counts = kinds["trial_ended"], aborts, kinds["concluded"], kinds["promoted"]
    return Audit(name, mismatch is None, mismatch, replay.loop.position, *counts)


class _Replay:
    """It is also the loop's strategy, and proposes what the journal says was proposed."""

    budget = sys.maxsize

    def __init__(self, entries: list[journal.Entry], pages: Iterator[Page]) -> None:
        self._entries, self._pages = entries, pages
        self._page: Page | None = None
        self._used = 0
        self._derived: deque[journal.Entry] = deque()
        self.checked = 0
        self.loop = Loop(State(), lambda *_: self)

    def run(self, events: int) -> None:
        for stored in self._entries:
            self._feed(stored.at.position)
            if not self._derived:
                self._repeat_input(stored)
                self._collect()
            if not self._derived:
                raise _MismatchError(f"The journal has {_in_words(stored)}, which the events do not bear out.")
            derived = self._derived.popleft()
            if (derived.kind, derived.at.position) != (stored.kind, stored.at.position):
                raise _MismatchError(f"The journal has {_in_words(stored)}, but the events give {_in_words(derived)}.")
            for key, theirs, ours in _differences(stored.model_dump(), derived.model_dump(), ""):
                raise _MismatchError(f"In {_in_words(stored)}, {key} is {theirs!r}, but the events give {ours!r}.")
            self.checked += 1
        self._feed(events)
        if self._derived:
            raise _MismatchError(f"The events give {_in_words(self._derived[0])}, which the journal lacks.")

    def propose(self, history: History) -> list[Proposal]:
        entry = self._entries[self.checked]
        started = [entry] if isinstance(entry, journal.TrialStarted) and entry.phase != "confirmation" else []
        wanted = entry.jobs if isinstance(entry, journal.Queued) else started
        return [Proposal(each.configuration, each.phase, each.stage) for each in wanted]

    def recommend(self, history: History) -> Configuration | None:
        entry = self._entries[self.checked]
        best = entry.best if isinstance(entry, journal.SearchEnded) else None
        measured = [each for each, _ in history.eligible()] + ([history.baseline] if history.control.count else [])
        return best if best in measured else None

    def forecast(self, history: History) -> Forecast | None:
        entry = self._entries[self.checked]
        return entry.forecast if isinstance(entry, journal.Forecasted) else None

    def _repeat_input(self, entry: journal.Entry) -> None:
        loop, now = self.loop, entry.at.time
        match entry:
            case journal.RoundOpened():
                loop.open_round(Study.model_validate(entry.definition), entry.knowledge, entry.notes, entry.offers, now)
            case journal.RunStarted():
                loop.start(
                    Limits(silence=sys.maxsize, harm=entry.harm), entry.watch, now, entry.workers, entry.deadline
                )
            case journal.RunEnded() if not entry.reason.startswith((FINISHED, HARM_LIMIT)):
                loop.stop(entry.reason, now)
            case journal.Held():
                loop.hold(entry.reason, now)
            case journal.Released():
                loop.hold(None, now)
            case journal.Undelivered() | journal.Delivered():
                loop.sent(getattr(entry, "reason", None), now)
            case journal.Acted():
                loop.act(entry.action, now)
            case journal.Noted():
                loop.note(entry.note)
            case journal.RanShort():
                loop.run_short(Shortage(entry.control, entry.candidate), now)
            case journal.TrialEnded() if entry.status in ("failed", "inconclusive"):
                loop.end_trial(entry.trial, Ending(entry.status, entry.reason, entry.harmful, entry.stderr))
            case journal.Alarmed(cause="failure"):
                loop.raise_alarm(entry.reason)
            case _:
                loop.plan(now)

    def _feed(self, position: int) -> None:
        while self.loop.position < position:
            if self._page is None or self._used == len(self._page.events):
                self._page, self._used = next(self._pages, None), 0
            if self._page is None:
                raise _MismatchError(
                    f"The journal counts {position:,} events, and the store has {self.loop.position:,}."
                )
            first, part = self.loop.position, slice(self._used, self._used + position - self.loop.position)
            reasons = self.loop.observe(self._page.events[part], 0.0)
            for place, (theirs, ours) in enumerate(zip(self._page.rejections[part], reasons, strict=True), first):
                if (theirs is None) != (ours is None):
                    said = [f"rejected ({reason})" if reason else "accepted" for reason in (theirs, ours)]
                    raise _MismatchError(f"Event {place:,} is stored as {said[0]}, but reads as {said[1]}.")
            self._used += len(reasons)
            self._collect()

    def _collect(self) -> None:
        self._derived += [entry for entry in self.loop.drain() if not isinstance(entry, journal.ModelFitted)]


def _differences(stored: Any, derived: Any, key: str) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(stored, dict) and isinstance(derived, dict):
        for name in stored | derived:
            if name not in _NOT_DERIVED or key not in ("", "at"):
                yield from _differences(stored.get(name), derived.get(name), f"{key}.{name}".lstrip("."))
    elif isinstance(stored, tuple | list) and isinstance(derived, tuple | list) and len(stored) == len(derived):
        for index, pair in enumerate(zip(stored, derived, strict=True)):
            yield from _differences(*pair, f"{key}[{index}]")
    elif isinstance(stored, float) and isinstance(derived, float):
        # Another machine's logarithm may round the other way.
        if not math.isclose(stored, derived, rel_tol=1e-9, abs_tol=1e-300):
            yield key, stored, derived
    elif stored != derived:
        yield key, stored, derived


def _in_words(entry: journal.Entry) -> str:
    trial = f" of trial {entry.trial}" if hasattr(entry, "trial") else ""
    status = f" as {entry.status}" if isinstance(entry, journal.TrialEnded) else ""
    return f"'{entry.kind.replace('_', ' ')}'{trial}{status} at event {entry.at.position:,}"
