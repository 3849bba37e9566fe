"""Reading a study's journal from a store."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import ValidationError

from adaptor.core.events import Events
from adaptor.core.formatting import suggest
from adaptor.errors import AdaptorError, InputError
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.knowledge.journal import Entry, RoundOpened, parse_entry
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.machine import Loop
from adaptor.search.registry import StrategyFactory, strategy_for
from adaptor.stores.base import EventsDeletedError, Store
from adaptor.stores.retention import resume_position
from adaptor.study import Study


def read_entries(store: Store, name: str, start: int = 0) -> Iterator[Entry]:
    for number, document in enumerate(store.journal(name, start), start):
        try:
            entry = parse_entry(document)
            if isinstance(entry, RoundOpened):
                Study.from_definition(entry.definition)
        except ValidationError:
            raise AdaptorError(
                f"Entry {number} in the journal of '{name}' is damaged, or from a newer adaptor."
            ) from None
        if number == 0 and entry.kind != "round_opened":
            raise AdaptorError(f"The journal of '{name}' has lost its first entry.")
        yield entry


def read_journal(store: Store, name: str) -> StudyState:
    return StudyState(read_entries(store, name))


def restored_analyzer(store: Store, name: str, entries: Sequence[Entry], first_kept: int) -> Analyzer:
    """Rebuilds the analyzer as it was at the last of the entries, without the deleted events before `first_kept`."""

    class FromKeptEvents(Analyzer):
        def _count_again(self, reader: Any, stop: int) -> None:
            # Earlier events only count for watches and searches that have ended since.
            if self.state.stamp.position >= first_kept:
                super()._count_again(reader, stop)

    def stored(start: int) -> Iterator[Events]:
        return (page.events for page in store.events(name, start))

    analyzer = FromKeptEvents.restored(entries, stored)
    if resume_position(analyzer.state) < first_kept:
        raise EventsDeletedError(name, first_kept)
    return analyzer


def restored_loop(
    store: Store, name: str, entries: Sequence[Entry], strategies: StrategyFactory = strategy_for
) -> Loop:
    """Rebuilds the loop from the journal, and feeds it the events that were stored after the last entry."""
    loop = Loop(restored_analyzer(store, name, entries, store.deleted(name).events), strategies)
    for page in store.events(name, loop.position):
        loop.observe(page.events, time.time())
    return loop


def require_started(store: Store, study: Study) -> StudyState:
    """Returns the study's state, or raises InputError if the study has never run in this store."""
    state = read_journal(store, study.name)
    if not state.entries and study.store.type == "memory":
        raise InputError(
            f"store.type: \"memory\" keeps a study only in the process that runs it, so '{study.name}' cannot be read "
            "from here. Remove the key to store it in a file."
        )
    if not state.entries:
        start = "adaptor run" if study.source_table else "adaptor.run(study, system=...), in this folder"
        raise InputError(f"The study '{study.name}' has not run in this store. Start it with {start}.")
    return state


def stored_study(store: Store, name: str, key: str) -> StudyState:
    """Returns the state of another study. An InputError starts with `key`, the study file's key that names it."""
    other = read_journal(store, name)
    if not other.entries:
        fix = suggest(name, known) if (known := store.studies()) else "Run it first, with the same [store]."
        raise InputError(f"{key}: the store has no study '{name}'. {fix}")
    return other
