"""Raw events, as a target delivers them and a store keeps them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pydantic_core import from_json

LARGEST_EVENT = 256 * 1024
FOREIGN = "?"
"""The prefix of a tag that this study did not issue."""
INVALID_FIELD = "adaptor_invalid"
"""An event with text in this field is not scored, for that reason. The costs that it has still count."""
SECONDS_FIELD = "adaptor_seconds"
"""The time that an event took up. A run adds it to each event that lacks it, if a formula reads `seconds`."""

_INDEX = re.compile(r"-?[0-9]{1,9}")
_INDEXED = re.compile(rf"(.+)\[({_INDEX.pattern})\]")

Cursor = dict[str, int]
"""How far a target has read. It is stored with the events, so that a run resumes just after them."""


@dataclass(slots=True)
class Decoded:
    records: list[dict[str, Any]]
    """An event that could not be decoded has an empty record, and its reason in `faults`."""
    faults: list[str | None]


@dataclass(slots=True)
class Events:
    """A batch, as columns of equal length, in order of arrival."""

    bodies: list[bytes] = field(default_factory=list)
    """Each event as it came, or as decoded from its schema: a JSON object, unless the system sent something else."""
    tags: list[str] = field(default_factory=list)
    """The tag of the arm that produced each event; empty if it named none."""
    origins: list[str] = field(default_factory=list)
    """Each event's `topic:partition:offset`. The list is empty where events have no such identity."""
    _decoded: Decoded | None = field(default=None, compare=False, repr=False)

    def __len__(self) -> int:
        return len(self.bodies)

    def __getitem__(self, part: slice) -> Events:
        return Events(self.bodies[part], self.tags[part], self.origins[part])

    @property
    def decoded(self) -> Decoded:
        """The decoded events. They are cached, since the target, the loop and the store may each need them."""
        if self._decoded is None:
            self._decoded = _decode(self.bodies)
        return self._decoded

    @decoded.setter
    def decoded(self, decoded: Decoded) -> None:
        """For a source that has made the bodies from these records. They must equal what parsing the bodies gives."""
        self._decoded = decoded


def _decode(bodies: list[bytes]) -> Decoded:
    faults: list[str | None] = [None] * len(bodies)
    if max(map(len, bodies), default=0) <= LARGEST_EVENT:
        # Nearly every batch is valid, and is then decoded without a Python loop over its events.
        with suppress(ValueError):
            if set(map(type, sound := list(map(from_json, bodies)))) == {dict}:
                return Decoded(sound, faults)
    records: list[dict[str, Any]] = []
    for body in bodies:
        try:
            record = from_json(body) if len(body) <= LARGEST_EVENT else None
            if type(record) is not dict:
                large = len(body) > LARGEST_EVENT
                faults[len(records)] = f"it is over {LARGEST_EVENT:,} bytes" if large else "it is not a JSON object"
                record = {}
        except ValueError as error:
            cause = "nested too deeply" if "recursion" in str(error) else "not valid JSON"
            faults[len(records)], record = f"it is {cause if body else 'empty, or a tombstone'}", {}
        records.append(record)
    return Decoded(records, faults)


def field_of(records: list[dict[str, Any]], path: str, absent: object = None) -> list[Any]:
    """Returns each record's value at a dotted path. A key that itself has dots is preferred to nested objects.

    A list's item is `results.0` or `results[0]`, and a negative index counts from the end.
    """
    if "." not in path and "[" not in path:
        return [record.get(path, absent) for record in records]
    nested: list[Any] = records
    for key in path.split("."):
        nested = _children(nested, key, absent)
    return [record.get(path, found) for record, found in zip(records, nested, strict=True)]


def _children(nodes: list[Any], key: str, absent: object) -> list[Any]:
    if _INDEX.fullmatch(key):
        index = int(key)
        others = [node[index] if type(node) is list and -len(node) <= index < len(node) else absent for node in nodes]
    elif indexed := _INDEXED.fullmatch(key):
        others = _children(_children(nodes, indexed[1], absent), indexed[2], absent)
    else:
        return [node.get(key, absent) if type(node) is dict else absent for node in nodes]
    # An object may have the key as it is written, such as "200" or "load[1]".
    return [node.get(key, other) if type(node) is dict else other for node, other in zip(nodes, others, strict=True)]


@dataclass(frozen=True, slots=True)
class MeasurementFailure:
    """The system could not serve a request under the arm with this tag."""

    tag: str
    reason: str
    stderr: str | None = None
    """The end of the program's standard error, or the function's traceback."""


@dataclass(frozen=True, slots=True)
class TraceExhausted:
    """A replay has no more events of an arm that the trial needs. These many are left of each arm."""

    control: int
    candidate: int


@dataclass(frozen=True, slots=True)
class EventDemand:
    """How many events the loop can take before it may make a decision.

    A source that produces events on request stops at the first of these counts, so that no event is produced under an
    outdated directive. A source that only reads a stream ignores them.
    """

    candidate: int
    control: int
    total: int
    missing: tuple[int, int] = (0, 0)
    """The events of the control, and of the candidate, that the step still waits for; warm-up included."""
    beside: tuple[EventDemand, ...] = ()
    """One for each trial in `Directive.beside`."""
    group: Mapping[str, int] = field(default_factory=dict)
    """For a group, the count of each candidate that the step still waits for, by tag. `candidate` is the least."""
