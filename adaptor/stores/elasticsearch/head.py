"""A study's head: the commit record, which says who may write and which documents are committed.

Each claim has an epoch (a fencing token), which is written into its documents. A document is committed only if the head
assigns its position to its epoch. So whatever a killed or superseded run left uncommitted is never read.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from adaptor.core.events import Cursor
from adaptor.stores.elasticsearch.layout import study_key
from adaptor.stores.elasticsearch.server import NO_INDEX, READ_SECONDS, WRITE_SECONDS, Server

Series = Literal["events", "entries"]
ORDER_FIELD = {"events": "position", "entries": "number"}
EPOCHS_PER_QUERY = 100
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
    """The sequence number and primary term, for a compare-and-set of this head. Empty if no head is stored."""

    def taken_by(self, holder: str) -> Head:
        counts = {"events": self.events, "entries": self.entries}
        nonempty = [start for start in self.starts if start != start | counts]
        return replace(
            self, holder=holder, epoch=self.epoch + 1, starts=[*nonempty, {"epoch": self.epoch + 1} | counts]
        )

    def spans(self, series: Series, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, range]]:
        """Yields each epoch with the positions that it committed from `start` up to `stop`."""
        ends = [*(each[series] for each in self.starts), getattr(self, series)][1:]
        for each, end in zip(self.starts, ends, strict=True):
            if positions := range(max(each[series], start), end if stop is None else min(end, stop)):
                yield each["epoch"], positions

    def windows(self, series: Series, start: int = 0) -> Iterator[range]:
        """Yields the committed positions from `start` on, in ranges that each fit into one query."""
        spans = [positions for _, positions in self.spans(series, start)]
        for first in range(0, len(spans), EPOCHS_PER_QUERY):
            some = spans[first : first + EPOCHS_PER_QUERY]
            yield range(some[0].start, some[-1].stop)

    def committed(self, series: Series, start: int = 0, stop: int | None = None) -> dict[str, Any]:
        """Returns a query that matches the committed documents."""
        clauses = [
            [{"term": {"epoch": epoch}}, {"range": {ORDER_FIELD[series]: {"gte": span.start, "lt": span.stop}}}]
            for epoch, span in self.spans(series, start, stop)
        ]
        return {"bool": {"should": [{"bool": {"filter": both}} for both in clauses]}} if clauses else {"match_none": {}}


class HeadIndex:
    def __init__(self, server: Server, index: str) -> None:
        self._server = server
        self.index = index

    def read(self, study: str, seconds: float = READ_SECONDS) -> Head:
        found = self._server.documents(self.index, [study_key(study)], seconds)[0]
        return Head(**found["_source"], version=version_of(found)) if found else Head(study)

    def replace(self, head: Head, seconds: float = WRITE_SECONDS) -> Head | None:
        """Compare-and-set: returns the new head, or None if the stored head has changed since `head` was read."""
        body = asdict(head)
        condition = body.pop("version") or {"op_type": "create"}
        conflict_errors = ("version_conflict_engine_exception", *NO_INDEX)
        path = f"/{self.index}/_doc/{study_key(head.study)}"
        answer = self._server.request("PUT", path, body, seconds=seconds, absent_on=conflict_errors, **condition)
        return replace(head, version=version_of(answer)) if answer else None


def version_of(document: dict[str, Any]) -> dict[str, int]:
    return {"if_seq_no": document["_seq_no"], "if_primary_term": document["_primary_term"]}
