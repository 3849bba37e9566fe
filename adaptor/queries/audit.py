"""Deriving a study's decisions again from its stored events, and checking them against its journal.

What came from outside the events is taken from the journal: which configurations the search proposed, when runs
began and ended, how much time passed, what operators asked for, and that a trial failed or fell silent. None of these
can win a confirmation.

Where a run applied another version of the decision rules, the audit follows the journal's decisions. It still checks
every measurement against the events, and notes each decision that today's rules would make differently.

Where retention has deleted the oldest events, the audit takes the journal as it is up to the first entry from which a
run could resume without them. It checks everything after that entry, and says what it has not checked.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from adaptor.core.configuration import Configuration
from adaptor.core.events import TraceExhausted
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.checks import TrialEnding
from adaptor.loop.execute import rollout
from adaptor.loop.knowledge import journal
from adaptor.loop.machine import Loop
from adaptor.queries.audit_comparison import ScoredCosts, differences, measured_differences
from adaptor.queries.audit_start import entries_to_trust
from adaptor.search.base import History, Proposal
from adaptor.search.forecast import Forecast
from adaptor.stores.base import EventPage, EventsDeletedError, Store
from adaptor.stores.journal import read_entries, restored_analyzer
from adaptor.study import Study
from adaptor.study.sections import Limits

ATTEMPTS = 10
"""How often the audit starts again, further on, because a run has deleted events that it was about to read."""


@dataclass(frozen=True, slots=True)
class Unchecked:
    deleted_events: int
    events: int
    """The position at which the audit began. A trial that has lost some of its events is left out whole."""
    trials: int
    aborts: int
    verdicts: int
    promotions: int


@dataclass(frozen=True, slots=True)
class Audit:
    study: str
    ok: bool
    mismatch: str | None
    """The first mismatch. Everything after it would differ as a consequence."""
    events: int
    trials: int
    aborts: int
    verdicts: int
    promotions: int
    notes: list[str]
    """The decisions of earlier rules that today's would make differently. They are no mismatch."""
    unchecked: Unchecked | None = None
    """What could not be checked, because events were deleted. `ok` and the counts above are about the rest."""


class _MismatchError(Exception):
    pass


def audit(store: Store, name: str) -> Audit:
    first_kept = 0
    for _ in range(ATTEMPTS - 1):
        try:
            return _audit_from(store, name, first_kept)
        except EventsDeletedError as error:
            first_kept = error.first_kept
    return _audit_from(store, name, first_kept)


def _audit_from(store: Store, name: str, first_kept: int) -> Audit:
    # The events are counted first, since a running study stores each together with the entries that it leads to.
    events = store.count(name)[0]
    # A model decides nothing by itself: it only leads to proposals.
    entries = [entry for entry in read_entries(store, name) if not isinstance(entry, journal.ModelFitted)]
    trusted = entries[: entries_to_trust(entries, first_kept)]
    if trusted:
        analyzer = restored_analyzer(store, name, trusted, first_kept)
        pages = store.events(name, analyzer.state.stamp.position)
    else:
        analyzer, pages = Analyzer(), store.events(name)
    start, replay, mismatch = analyzer.state.stamp.position, _Replay(entries, pages, analyzer, first_kept), None
    try:
        replay.run(events)
    except _MismatchError as error:
        mismatch = str(error)
    counts, notes = _counts(entries[len(trusted) : replay.checked]), list(replay.notes.values())
    unchecked = Unchecked(first_kept, start, *_counts(trusted)) if first_kept else None
    return Audit(name, mismatch is None, mismatch, replay.loop.position - start, *counts, notes, unchecked)


def _counts(entries: Sequence[journal.Entry]) -> tuple[int, int, int, int]:
    """The numbers of trials, aborts, verdicts and promotions."""
    kinds = Counter(entry.kind for entry in entries)
    aborts = sum(getattr(entry, "status", None) == "aborted" for entry in entries)
    return kinds["trial_ended"], aborts, kinds["concluded"], kinds["promoted"]


class _Replay:
    """It is also the loop's strategy, and proposes what the journal says was proposed."""

    budget = sys.maxsize

    def __init__(
        self, entries: Sequence[journal.Entry], pages: Iterator[EventPage], analyzer: Analyzer, first_kept: int
    ) -> None:
        """`analyzer` has the entries that are taken unchecked, and `pages` has the events after those."""
        self._entries, self._pages = entries, pages
        self._page: EventPage | None = None
        self._used = 0
        self._analyzer, self._rules = analyzer, journal.RULES
        self._costs: dict[int, ScoredCosts] = {}
        self.checked = analyzer.state.entries
        self.notes: dict[object, str] = {}
        """One note for each trial or situation, since later differences there only follow from the first."""
        self.loop = Loop(self._analyzer, lambda *_: self, self._review)
        ends = [trial.ended.at.position for trial in analyzer.state.trials if trial.ended]
        self._lacks_late_events = max(ends, default=0) < first_kept
        """Whether some of the late events that the next trial's end counts may be deleted."""
        self._is_resuming = bool(self.checked)
        if self._is_resuming:
            self._rules = analyzer.state.run.rules
            self._repeat_input(analyzer.state.run)  # This gives the loop the run's limits.
            self._is_resuming = False

    def run(self, events: int) -> None:
        while (place := self.checked) < len(self._entries):
            stored = self._entries[place]
            self._feed(stored.at.position)
            if self.checked == place:
                self._repeat_input(stored)
            if self.checked == place:
                self._adopt(stored)
        self._feed(events)

    def _review(self, derived: journal.Entry) -> journal.Entry | None:
        """Checks an entry that the loop has derived against the journal's next, and returns that one to apply."""
        if self._is_resuming or isinstance(derived, journal.ModelFitted):
            return None
        stored = self._entries[self.checked] if self.checked < len(self._entries) else None
        if stored is None or (derived.kind, derived.at.position) != (stored.kind, stored.at.position):
            if self._rules != journal.RULES:
                why = f": {reason}" if (reason := getattr(derived, "reason", None)) else ""
                self._note(derived, f"Today's rules would add the entry {_in_words(derived)}{why}.")
                return None
            if stored is None:
                raise _MismatchError(f"The events give {_in_words(derived)}, which the journal lacks.")
            raise _MismatchError(f"The journal has {_in_words(stored)}, but the events give {_in_words(derived)}.")
        self._compare(stored, derived)
        self._rules = stored.rules if isinstance(stored, journal.RunStarted) else self._rules
        self.checked += 1
        return stored

    def _compare(self, stored: journal.Entry, derived: journal.Entry) -> None:
        if self._lacks_late_events and isinstance(stored, journal.TrialEnded):
            derived, self._lacks_late_events = derived.model_copy(update={"late": stored.late}), False
        found = differences(stored, derived)
        if self._rules != journal.RULES:
            found = measured_differences(stored, derived, self._costs.get(getattr(stored, "trial", 0)))
        for key, theirs, ours in found:
            raise _MismatchError(f"In {_in_words(stored)}, {key} is {theirs!r}, but the events give {ours!r}.")
        if isinstance(stored, journal.TrialEnded) and isinstance(derived, journal.TrialEnded):
            if stored.status != derived.status:
                self._note(stored, f"The journal has {_in_words(stored)}. Today's rules end it as {derived.status}.")
            elif stored.verdict and derived.verdict and stored.verdict.better != derived.verdict.better:
                said = f"The candidate of trial {stored.trial} {'won' if stored.verdict.better else 'lost'}."
                self._note(stored, f"{said} Today's rules decide otherwise: {derived.verdict.reason}")

    def _adopt(self, stored: journal.Entry) -> None:
        """Applies an entry that today's rules do not derive.

        A promotion is never adopted: it must follow from a verdict.
        """
        mismatch = _MismatchError(f"The journal has {_in_words(stored)}, which the events do not bear out.")
        if self._rules == journal.RULES or isinstance(stored, journal.Promoted | journal.ApprovalAsked):
            raise mismatch
        try:
            if isinstance(stored, journal.TrialEnded):
                statistics = self._analyzer.trial_statistics[stored.trial]
                self._compare(stored, rollout.end_trial(statistics, _ending_of(stored), self.loop.progress.at))
            self.loop.adopt(stored)
        except LookupError:
            raise mismatch from None
        self._note(stored, f"The journal has {_in_words(stored)}, which today's rules do not give.")

    def _note(self, entry: journal.Entry, note: str) -> None:
        self.notes.setdefault(getattr(entry, "trial", None) or (entry.kind, str(getattr(entry, "situation", ""))), note)

    def propose(self, history: History) -> list[Proposal]:
        entry = self._entries[self.checked]
        is_new = isinstance(entry, journal.TrialStarted) and entry.phase != "confirmation" and entry.job is None
        started = [entry] if isinstance(entry, journal.TrialStarted) and is_new else []
        wanted = (
            entry.jobs[len(self.loop.state.current_search.queue) :] if isinstance(entry, journal.Queued) else started
        )
        return [Proposal(each.configuration, each.phase, each.stage, samples=each.samples) for each in wanted]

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
                study = Study.from_definition(entry.definition)
                loop.open_round(study, entry.knowledge, entry.notes, entry.offers, now)
            case journal.RunStarted():
                limits = Limits(silence=sys.maxsize, harm=entry.harm)
                loop.start(limits, entry.watch, now, entry.workers, entry.deadline, entry.candidates)
            case journal.RunEnded() if entry.code not in (Reason.COMPLETED, Reason.HARM_LIMIT):
                loop.stop(entry.reason, now, entry.code)
            case journal.Held() | journal.Released():
                loop.hold(getattr(entry, "reason", None), now)
            case journal.Undelivered() | journal.Delivered():
                loop.sent(getattr(entry, "reason", None), now)
            case journal.Acted():
                loop.act(entry.action, now)
            case journal.Noted():
                loop.note(entry.note)
            case journal.Elapsed():
                loop.adopt(entry)
            case journal.RanShort():
                loop.trace_exhausted(TraceExhausted(entry.control, entry.candidate), now)
            case journal.TrialEnded() if entry.status in ("failed", "inconclusive"):
                loop.end_trial(entry.trial, _ending_of(entry))
            case journal.Alarmed(cause="failure"):
                loop.raise_alarm(entry.reason)
            case journal.Watching(reason=str(reason)):
                loop.end_holdback(reason)
            case _:
                loop.plan(now)

    def _feed(self, position: int) -> None:
        self._count_costs_as_stored()
        while self.loop.position < position:
            if self._page is None or self._used == len(self._page.events):
                self._page, self._used = next(self._pages, None), 0
            if self._page is None:
                raise _MismatchError(
                    f"The journal counts {position:,} events, and the store has {self.loop.position:,}."
                )
            first, part = self.loop.position, slice(self._used, self._used + position - self.loop.position)
            events = self._page.events[part]
            reasons = self._analyzer.parser.read(events).rejections
            for place, (theirs, ours) in enumerate(zip(self._page.rejections[part], reasons, strict=True), first):
                if (theirs is None) != (ours is None):
                    said = [f"rejected ({reason})" if reason else "accepted" for reason in (theirs, ours)]
                    raise _MismatchError(f"Event {place:,} is stored as {said[0]}, but reads as {said[1]}.")
            self._used += len(reasons)
            self.loop.observe(events, 0.0)
            self.loop.drain()

    def _count_costs_as_stored(self) -> None:
        for number, statistics in self._analyzer.trial_statistics.items():
            if self._rules == 1 and number not in self._costs:
                self._costs[number] = ScoredCosts(len(statistics.guardrail_checks))
                statistics.observers.append(self._costs[number].add)


def _ending_of(entry: journal.TrialEnded) -> TrialEnding:
    return TrialEnding(entry.status, entry.code, entry.reason, entry.harmful, entry.stderr)


def _in_words(entry: journal.Entry) -> str:
    trial = f" of trial {entry.trial}" if hasattr(entry, "trial") else ""
    status = f" as {entry.status}" if isinstance(entry, journal.TrialEnded) else ""
    return f"'{entry.kind.replace('_', ' ')}'{trial}{status} at event {entry.at.position:,}"
