"""A study's head: the one document that says who may write, and which other documents count.

Each claim has an epoch, which is written into its documents. A document counts only if the head gives
its position to its epoch. So nothing that a killed or ousted run wrote without committing is ever read.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from adaptor.core.events import Cursor
from adaptor.stores.elasticsearch.layout import key_of
from adaptor.stores.elasticsearch.server import NO_INDEX, READ_SECONDS, WRITE_SECONDS, Server

Series = Literal["events", "entries"]
PLACE = {"events": "position", "entries": "number"}
EPOCHS_A_QUERY = 100
"""A server may refuse a query of over 1,024 clauses, and each epoch takes several."""


@dataclass(frozen=True, slots=True)
class Head:
    study: str
    events: int = 0
    entries: int = 0
    cursor: Cursor = field(default_factory=dict)
    progress: str = ""
    holder: str | None = None
    epoch: int = 0
    starts: list[dict[str, int]] = field(default_factory=list)
    """Each epoch, with the counts of events and entries at which it began."""
    version: dict[str, int] = field(default_factory=dict)
    """The condition under which a write replaces exactly this head. Empty if none is stored."""

    def taken_by(self, holder: str) -> Head:
        counts = {"events": self.events, "entries": self.entries}
        fruitful = [start for start in self.starts if start != start | counts]
        return replace(
            self, holder=holder, epoch=self.epoch + 1, starts=[*fruitful, {"epoch": self.epoch + 1} | counts]
        )

    def spans(self, series: Series, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, range]]:
        """Each epoch with its committed places, within these bounds."""
        ends = [*(each[series] for each in self.starts), getattr(self, series)][1:]
        for each, end in zip(self.starts, ends, strict=True):
            if places := range(max(each[series], start), end if stop is None else min(end, stop)):
                yield each["epoch"], places

    def windows(self, series: Series, start: int = 0) -> Iterator[range]:
        """The committed places from `start` on, in pieces that one query can ask for."""
        spans = [places for _, places in self.spans(series, start)]
        for first in range(0, len(spans), EPOCHS_A_QUERY):
            some = spans[first : first + EPOCHS_A_QUERY]
            yield range(some[0].start, some[-1].stop)

    def committed(self, series: Series, start: int = 0, stop: int | None = None) -> dict[str, Any]:
        """A query for the documents that count."""
        clauses = [
            [{"term": {"epoch": epoch}}, {"range": {PLACE[series]: {"gte": places.start, "lt": places.stop}}}]
            for epoch, places in self.spans(series, start, stop)
        ]
        return {"bool": {"should": [{"bool": {"filter": both}} for both in clauses]}} if clauses else {"match_none": {}}


class Heads:
    def __init__(self, server: Server, index: str) -> None:
        self._server = server
        self.index = index

    def read(self, study: str, seconds: float = READ_SECONDS) -> Head:
        found = self._server.documents(self.index, [key_of(study)], seconds)[0]
        return Head(**found["_source"], version=version_of(found)) if found else Head(study)

    def replace(self, head: Head, seconds: float = WRITE_SECONDS) -> Head | None:
        """None if the stored head is no longer the one that this was made from."""
        body = asdict(head)
        condition = body.pop("version") or {"op_type": "create"}
        overtaken = ("version_conflict_engine_exception", *NO_INDEX)
        path = f"/{self.index}/_doc/{key_of(head.study)}"
        answer = self._server.request("PUT", path, body, seconds=seconds, absent_on=overtaken, **condition)
        return replace(head, version=version_of(answer)) if answer else None


def version_of(document: dict[str, Any]) -> dict[str, int]:
    return {"if_seq_no": document["_seq_no"], "if_primary_term": document["_primary_term"]}
