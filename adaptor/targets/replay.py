"""Recorded events as the system. Each configuration's are served in recorded order, each once."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field

from adaptor.directive import Arm, Configuration, Directive, Offer, Situation
from adaptor.errors import InputError
from adaptor.events import Cursor, Demand, Events, Shortage
from adaptor.study import Study
from adaptor.study.situations import Key, key_of
from adaptor.targets.base import Survey, Target, draw
from adaptor.words import counted, describe

MOST_CONFIGURATIONS = 200_000
MOST_BYTES = 2 * 1024**3
_DIGEST = "digest"

Row = tuple[Situation, Configuration, bytes]


@dataclass(slots=True)
class _Shelf:
    """The events of one configuration in one situation."""

    name: str
    bodies: list[bytes] = field(default_factory=list)


class ReplayTarget(Target):
    _directive: Directive

    def __init__(self, study: Study, source: str, rows: Iterable[Row], notes: list[str]) -> None:
        self._study, self._source, self._notes = study, source, notes
        self._shelves: dict[tuple[Key, Key], _Shelf] = {}
        self._served: Cursor = {}
        self._position = 0
        offers: dict[Key, tuple[Situation, list[Configuration]]] = {}
        digest, size = hashlib.blake2b(digest_size=6), 0
        for situation, configuration, body in rows:
            place = key_of(situation), key_of(configuration)
            if place not in self._shelves:
                self._shelves[place] = _Shelf(str(len(self._shelves)))
                offers.setdefault(place[0], (situation, []))[1].append(configuration)
            self._shelves[place].bodies.append(body)
            digest.update(self._shelves[place].name.encode() + body)
            size += len(body)
            if len(self._shelves) > MOST_CONFIGURATIONS or size > MOST_BYTES:
                raise InputError(
                    f"{source} is too large to replay: the limits are {MOST_CONFIGURATIONS:,} configurations and "
                    f"{MOST_BYTES // 1024**3} GiB of events. Choose a part of it with target.where."
                )
        if not offers:
            raise InputError(f"{source} has no row to replay. {' '.join(notes)}".strip())
        self._digest = int.from_bytes(digest.digest())
        self.offers = tuple(Offer(situation, tuple(held)) for situation, held in offers.values())
        self._check_study()

    def survey(self, baseline: Configuration) -> Survey:
        events = counted(sum(len(shelf.bodies) for shelf in self._shelves.values()), "event")
        held = f"{counted(len(self._shelves), 'configuration')} in {counted(len(self.offers), 'situation')}"
        bodies = max((shelf.bodies for shelf in self._shelves.values()), key=len)[:5000]
        return Survey([f"{self._source} holds {events} of {held}.", *self._notes], Events(bodies, ["b"] * len(bodies)))

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        if cursor.get(_DIGEST, self._digest) != self._digest:
            raise InputError(f"{self._source} has changed since this search began. Start a new one with --again.")
        self._served, self._position = {**cursor, _DIGEST: self._digest}, position
        if _DIGEST in cursor:
            self._notes = []

    def apply(self, directive: Directive) -> None:
        self._directive = directive

    def poll(self, demand: Demand) -> Events | Shortage:
        split, events = self._directive.split, Events()
        assert split is not None, "the loop knows a replay's situations, so it asks for events only in a trial"
        arms = split.control, split.candidate
        shelves = [self._shelf(arm) for arm in arms]
        wanted = [demand.control, demand.candidate]
        # A control that only keeps a trial company must leave the confirmation its events.
        kept = [0 if demand.missing[0] else self._study.confirmation_samples, 0]
        while min(wanted) > 0 and len(events) < demand.total:
            arm = int(draw(self._study.seed, split.control.tag, self._position) < split.share)
            if self._left(shelves[arm]) <= kept[arm] and not demand.missing[arm]:
                arm = 1 - arm
            if not self._left(shelves[arm]):
                return events if len(events) else Shortage(*map(self._left, shelves))
            served = self._served.get(shelves[arm].name, 0)
            self._served[shelves[arm].name] = served + 1
            events.bodies.append(shelves[arm].bodies[served])
            events.tags.append(arms[arm].tag)
            wanted[arm] -= 1
            self._position += 1
        return events

    @property
    def cursor(self) -> Cursor:
        return dict(self._served)

    def notes(self) -> list[str]:
        notes, self._notes = self._notes, []
        return notes

    def _shelf(self, arm: Arm) -> _Shelf:
        return self._shelves.get((key_of(self._directive.situation), key_of(arm.configuration))) or _Shelf("")

    def _left(self, shelf: _Shelf) -> int:
        return len(shelf.bodies) - self._served.get(shelf.name, 0)

    def _check_study(self) -> None:
        held = {configuration for _, configuration in self._shelves}
        for index, listed in enumerate(self._study.search.configurations):
            if key_of(whole := self._study.complete(listed)) not in held:
                raise InputError(f"search.configurations[{index}]: {self._source} has no row with {describe(whole)}.")
        if key_of(self._study.baseline) not in held and self._study.promotion.enabled:
            self._notes.append(f"{self._source} has no row of the baseline, so nothing can be confirmed against it.")
