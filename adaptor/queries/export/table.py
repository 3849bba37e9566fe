"""The columns and rows of an export."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

from adaptor.core.directive import TagMeaning
from adaptor.core.events import field_of
from adaptor.queries.export.snapshot import EventSnapshot
from adaptor.stores.base import EventPage
from adaptor.traces.export_columns import ARM, BOOKKEEPING, REJECTION, SITUATION
from adaptor.traces.writer import ColumnType, OutputRow
from adaptor.traces.writer_fields import FlattenedFields, TypeInference, json_text

# `adaptor init --from` finds the parameters between these two groups, and the objective just after them.
_BEFORE_PARAMETERS: dict[str, ColumnType] = {
    "adaptor.position": "int",
    "adaptor.time": "text",
    "adaptor.origin": "text",
    "adaptor.tag": "text",
    "adaptor.trial": "int",
    "adaptor.step": "int",
    "adaptor.phase": "text",
    ARM: "text",
}
_AFTER_PARAMETERS: dict[str, ColumnType] = {SITUATION: "text"}
_LAST: dict[str, ColumnType] = {REJECTION: "text", "adaptor.raw": "text"}
_BINARY = "adaptor.raw_base64"


class ExportTable:
    """Reads the events twice, because the header must name fields that may occur only in the last event."""

    def __init__(self, snapshot: EventSnapshot) -> None:
        self._snapshot = snapshot
        study, sources = snapshot.study, snapshot.state.sources
        measured = study.fields
        configurations = [study.baseline, *(source.configuration for source in sources.values())]
        # If an earlier round's parameter has the name of a field that is now measured, the field keeps the name.
        reserved = set(measured) - study.parameters.keys()
        self._parameters = {
            name: f"adaptor.parameter.{name}" if name.startswith(BOOKKEEPING) or name in reserved else name
            for name in dict.fromkeys(name for each in configurations for name in each)
        }
        self._meanings = {tag: self._meaning(source) for tag, source in sources.items()}
        self._fields = FlattenedFields(measured, set(self._parameters.values()), study.sampling.histograms)
        has_binary = self._scan()
        parameters = {
            column: TypeInference(each.get(name) for each in configurations).kind
            for name, column in self._parameters.items()
        }
        self.columns = _BEFORE_PARAMETERS | parameters | _AFTER_PARAMETERS | self._fields.choose_columns() | _LAST
        if has_binary:
            self.columns[_BINARY] = "text"

    def batches(self) -> Iterator[list[OutputRow]]:
        for first, page in self._snapshot.pages():
            yield list(self._rows(first, page))

    def _scan(self) -> bool:
        """Collects the fields of every event, and returns whether any body is binary."""
        has_binary = False
        for _, page in self._snapshot.pages():
            decoded = page.events.decoded
            for record, fault, body in zip(decoded.records, decoded.faults, page.events.bodies, strict=True):
                self._fields.observe(record)
                has_binary |= fault is not None and _BINARY in _raw(body)
        return has_binary

    def _meaning(self, source: TagMeaning) -> OutputRow:
        phase = self._snapshot.state.trials[source.trial - 1].started.phase if source.trial else None
        row: OutputRow = {"adaptor.trial": source.trial, "adaptor.step": source.step, "adaptor.phase": phase}
        values = {self._parameters[name]: value for name, value in source.configuration.items()}
        return {**row, ARM: source.arm, **values}

    def _rows(self, first: int | None, page: EventPage) -> Iterator[OutputRow]:
        events, decoded = page.events, page.events.decoded
        origins = events.origins or [""] * len(events)
        for index, situation in enumerate(self._situations(page)):
            row: OutputRow = {
                "adaptor.position": None if first is None else first + index,
                "adaptor.time": _iso(page.times[index]),
                "adaptor.origin": origins[index] or None,
                "adaptor.tag": events.tags[index] or None,
                **self._meanings.get(events.tags[index], {}),
                SITUATION: situation,
                **self._fields.row(decoded.records[index]),
                REJECTION: page.rejections[index],
            }
            yield row | _raw(events.bodies[index]) if decoded.faults[index] else row

    def _situations(self, page: EventPage) -> list[str | None]:
        variables, records = self._snapshot.study.situation, page.events.decoded.records
        if not variables:
            return [None] * len(records)
        levels = zip(*(map(each.level, field_of(records, name)) for name, each in variables.items()), strict=True)
        return [None if None in row else json_text(dict(zip(variables, row, strict=True))) for row in levels]


def _raw(body: bytes) -> OutputRow:
    if b"\0" not in body:
        with suppress(UnicodeDecodeError):
            return {"adaptor.raw": body.decode()}
    return {_BINARY: b64encode(body).decode()}


@lru_cache(maxsize=1)
def _iso(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
