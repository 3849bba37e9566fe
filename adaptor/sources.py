"""Reading what is already known: a study's journal, its traces, and the studies that it learns from."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from pydantic import ValidationError

from adaptor.errors import AdaptorError, InputError
from adaptor.events import Events
from adaptor.loop.journal import Entry, RoundOpened, parse_entry
from adaptor.loop.knowledge import Knowledge
from adaptor.loop.machine import Loop
from adaptor.loop.state import State
from adaptor.search import Strategies, strategy_for
from adaptor.stats.model import Cell
from adaptor.stores.base import Store
from adaptor.study import Study
from adaptor.targets import open_target
from adaptor.targets.base import Target
from adaptor.words import counted, suggest


def target_of(study: Study) -> Target:
    if study.target and study.target.type == "replay":
        from adaptor.recordings import open_replay

        return open_replay(study)
    return open_target(study)


def read_entries(store: Store, name: str, start: int = 0) -> Iterator[Entry]:
    for number, document in enumerate(store.journal(name, start), start):
        try:
            entry = parse_entry(document)
            if isinstance(entry, RoundOpened):
                Study.model_validate(entry.definition)
        except ValidationError:
            raise AdaptorError(
                f"Entry {number} in the journal of '{name}' is damaged, or from a newer adaptor."
            ) from None
        if number == 0 and entry.kind != "round_opened":
            raise AdaptorError(f"The journal of '{name}' has lost its first entry.")
        yield entry


def read_journal(store: Store, name: str) -> Knowledge:
    return Knowledge(read_entries(store, name))


def restored_loop(store: Store, name: str, entries: Sequence[Entry], strategies: Strategies = strategy_for) -> Loop:
    """Where the last run left off, with the events that it stored after its last entry."""

    def stored(start: int) -> Iterator[Events]:
        return (page.events for page in store.events(name, start))

    loop = Loop(State.restored(entries, stored), strategies)
    for events in stored(loop.position):
        loop.observe(events, time.time())
    return loop


def begun_study(store: Store, study: Study) -> Knowledge:
    knowledge = read_journal(store, study.name)
    if not knowledge.entries:
        start = "adaptor run" if study.target else "adaptor.run(study, system=...), in this folder"
        raise InputError(f"The study '{study.name}' has not run in this store. Start it with {start}.")
    return knowledge


def stored_study(store: Store, name: str, key: str) -> Knowledge:
    """The study that this key of a study file names."""
    other = read_journal(store, name)
    if not other.entries:
        fix = suggest(name, known) if (known := store.studies()) else "Run it first, with the same [store]."
        raise InputError(f"{key}: the store has no study '{name}'. {fix}")
    return other


def gather_knowledge(study: Study, store: Store) -> tuple[list[Cell], list[str]]:
    """The cells of `knowledge.traces` and `knowledge.studies`, and notes on what was left out."""
    cells: list[Cell] = []
    notes: list[str] = []
    for source in study.knowledge.traces:
        from adaptor.traces.knowledge import knowledge_in

        found, remarks = knowledge_in(study.resolve(source.path), study, source)
        cells += found
        notes += remarks
    for name in study.knowledge.studies:
        measured = _other_study(study, store, name).cells()
        usable = [_as_own(cell, study) for cell in measured if study.allows(cell.configuration)]
        if not usable:
            raise InputError(f"knowledge.studies: '{name}' has measured nothing within this study's parameters.")
        if len(usable) < len(measured):
            left_out = counted(len(measured) - len(usable), "configuration")
            notes.append(f"Left out {left_out} of '{name}' outside this study's parameters.")
        cells += usable
    return cells, notes


def _other_study(study: Study, store: Store, name: str) -> Knowledge:
    other = stored_study(store, name, "knowledge.studies")
    theirs, ours = other.study.objective, study.objective
    if (theirs.metric, theirs.transform) != (ours.metric, ours.transform):
        raise InputError(
            f"knowledge.studies: '{name}' measured {theirs.metric} with transform = \"{theirs.transform}\", "
            f'and this study measures {ours.metric} with "{ours.transform}". They must agree.'
        )
    return other


def _as_own(cell: Cell, study: Study) -> Cell:
    return replace(
        cell,
        configuration=study.complete({name: cell.configuration[name] for name in study.parameters}),
        situation={name: level for name, level in cell.situation.items() if name in study.situation},
    )
