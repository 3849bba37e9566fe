"""Recorded events as the system. Each configuration's events are served once each, in recorded order."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.directive import Arm, Split
from adaptor.core.events import Cursor, EventDemand, Events, TraceExhausted
from adaptor.core.formatting import AGAIN_FLAG, counted, describe
from adaptor.errors import InputError
from adaptor.search.recorded_space import RecordedSpace
from adaptor.study import Study
from adaptor.study.situations import Key, hashable_key
from adaptor.targets.base import ProbeResult, SelfApplyingSource, draw
from adaptor.targets.replay.periods import confirmation_rows, interleaved, spread_unevenly

MAX_CONFIGURATIONS = 200_000
MAX_BYTES = 2 * 1024**3
PROBE_EVENTS = 5000
_DIGEST = "digest"
_CONFIRMATION = "confirmation"
_SEARCHED, _CONFIRMED = ("searched control", "searched candidate"), ("confirmed control", "confirmed candidate")

RecordedEvent = tuple[Situation, Configuration, bytes, float]
"""The last element sorts the rows by time."""


@dataclass(slots=True)
class _Cell:
    """The events of one configuration in one situation."""

    name: str
    bodies: list[bytes] = field(default_factory=list)
    times: list[float] = field(default_factory=list)


class ReplaySource(SelfApplyingSource):
    def __init__(self, study: Study, source: str, rows: Iterable[RecordedEvent], notes: list[str]) -> None:
        self._study, self._source = study, source
        self._cells: dict[tuple[Key, Key], _Cell] = {}
        self._served: Cursor = {}
        self._position = 0
        self._confirming: tuple[int, Sequence[Sequence[int]]] = (0, ())
        """The running confirmation's trial number, and the indexes of the rows that each of its arms uses."""
        spaces: dict[Key, tuple[Situation, list[Configuration]]] = {}
        digest, size = hashlib.blake2b(digest_size=6), 0
        for situation, configuration, body, time in rows:
            key = hashable_key(situation), hashable_key(configuration)
            if key not in self._cells:
                self._cells[key] = _Cell(str(len(self._cells)))
                spaces.setdefault(key[0], (situation, []))[1].append(configuration)
            self._cells[key].bodies.append(body)
            self._cells[key].times.append(time)
            digest.update(self._cells[key].name.encode() + body)
            size += len(body)
            if len(self._cells) > MAX_CONFIGURATIONS or size > MAX_BYTES:
                raise InputError(
                    f"{source} is too large to replay: the limits are {MAX_CONFIGURATIONS:,} configurations and "
                    f"{MAX_BYTES // 1024**3} GiB of events. Choose a part of it with target.where."
                )
        if not spaces:
            raise InputError(f"{source} has no row to replay. {' '.join(notes)}".strip())
        self._digest = int.from_bytes(digest.digest())
        self.recorded_spaces = tuple(RecordedSpace(situation, tuple(found)) for situation, found in spaces.values())
        self.add_notes(*notes)
        self._check_study()
        self._check_periods()

    def probe(self, baseline: Configuration) -> ProbeResult:
        events = counted(sum(len(cell.bodies) for cell in self._cells.values()), "event")
        contents = f"{counted(len(self._cells), 'configuration')} in {counted(len(self.recorded_spaces), 'situation')}"
        bodies = max((cell.bodies for cell in self._cells.values()), key=len)[:PROBE_EVENTS]
        # A bad value may occur under one configuration only, so faults are looked for in rows of all of them.
        count = PROBE_EVENTS // len(self._cells) + 1
        varied = [body for cell in self._cells.values() for body in cell.bodies[:count]]
        tags = [cell.name for cell in self._cells.values() for _ in cell.bodies[:count]]
        findings = [f"{self._source} holds {events} of {contents}.", *self._notes]
        return ProbeResult(findings, Events(bodies, ["b"] * len(bodies)), varied=Events(varied, tags))

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        if cursor.get(_DIGEST, self._digest) != self._digest:
            raise InputError(f"{self._source} has changed since this search began. Start a new one with {AGAIN_FLAG}.")
        self._served, self._position = {**cursor, _DIGEST: self._digest}, position
        if _DIGEST in cursor:
            self._notes = []

    def poll(self, demand: EventDemand) -> Events | TraceExhausted:
        split, events = self.directive.split, Events()
        assert split is not None, "the loop knows a replay's situations, so it asks for events only in a trial"
        arms = split.control, split.candidate
        cells = [self._cell(arm) for arm in arms]
        rows, counters = self._rows_for(split, cells)

        def left(arm: int) -> int:
            return len(rows[arm]) - self._served.get(counters[arm], 0)

        wanted = [demand.control, demand.candidate]
        # Where the step needs no more control events, reserve enough of them for the confirmation.
        reserved = [0 if demand.missing[0] else self._study.confirmation_samples, 0]
        while min(wanted) > 0 and len(events) < demand.total:
            arm = int(draw(self._study.seed, split.control.tag, self._position) < split.share)
            if left(arm) <= reserved[arm] and not demand.missing[arm]:
                arm = 1 - arm
            if not left(arm):
                return events if len(events) else TraceExhausted(left(0), left(1))
            index = rows[arm][self._served.get(counters[arm], 0)]
            self._served[counters[arm]] = self._served.get(counters[arm], 0) + 1
            if split.confirms:
                self._served[cells[arm].name] = max(self._served.get(cells[arm].name, 0), index + 1)
            events.bodies.append(cells[arm].bodies[index])
            events.tags.append(arms[arm].tag)
            wanted[arm] -= 1
            self._position += 1
        return events

    @property
    def cursor(self) -> Cursor:
        return dict(self._served)

    def _cell(self, arm: Arm) -> _Cell:
        return self._cells.get((hashable_key(self.directive.situation), hashable_key(arm.configuration))) or _Cell("")

    def _rows_for(self, split: Split, cells: list[_Cell]) -> tuple[Sequence[Sequence[int]], Sequence[str]]:
        """Each arm's row indexes in serving order, and the cursor's key that counts the arm's served rows."""
        if not split.confirms:
            return [range(len(cell.bodies)) for cell in cells], [cell.name for cell in cells]
        if is_new := self._served.get(_CONFIRMATION) != split.trial:
            before = (self._served.get(cell.name, 0) for cell in cells)
            self._served |= {_CONFIRMATION: split.trial} | dict(zip(_SEARCHED, before, strict=True))
            self._served |= dict.fromkeys(_CONFIRMED, 0)
        if self._confirming[0] != split.trial:
            bodies, times = [cell.bodies for cell in cells], [cell.times for cell in cells]
            searched, needed = [self._served[key] for key in _SEARCHED], self._study.confirmation_samples
            rows, note = confirmation_rows(self._study, split, bodies, times, searched, needed)
            self._confirming = split.trial, rows
            if note and is_new:
                self.add_notes(note)
        return self._confirming[1], _CONFIRMED

    def _check_periods(self) -> None:
        sizes = [len(cell.times) for cell in self._cells.values()]
        order = np.argsort(np.concatenate([cell.times for cell in self._cells.values()]), kind="stable")
        codes = {hashable_key(space.situation): code for code, space in enumerate(self.recorded_spaces)}
        cells = np.repeat(np.arange(len(sizes)), sizes)[order]
        situations = np.array([codes[situation] for situation, _ in self._cells])[cells]
        by_situation = np.split(cells[np.argsort(situations, kind="stable")], np.cumsum(np.bincount(situations))[:-1])
        if any(map(spread_unevenly, by_situation)):
            self.add_notes(
                f"{self._source} does not have the same mix of configurations throughout. The search compares rows "
                "from different periods, so drift may mislead it."
            )
        if np.median(sizes) > 1 and interleaved(situations):
            self.add_notes(
                f"In {self._source}, {' and '.join(self._study.situation)} varies from row to row. The replay tunes "
                "each situation on its own rows, but a live run would promote nothing: a field that varies from "
                "request to request is not a situation. Remove it from [situation], or run one study for each part."
            )

    def _check_study(self) -> None:
        recorded = {configuration for _, configuration in self._cells}
        for index, listed in enumerate(self._study.search.configurations):
            if hashable_key(whole := self._study.complete(listed)) not in recorded:
                raise InputError(f"search.configurations[{index}]: {self._source} has no row with {describe(whole)}.")
        if hashable_key(self._study.baseline) not in recorded and self._study.promotion.enabled:
            self.add_notes(f"{self._source} has no row of the baseline, so nothing can be confirmed against it.")
