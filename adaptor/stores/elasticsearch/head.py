"""A study's head: the commit record, which says who may write and which documents are committed.

Each claim has an epoch (a fencing token), which is written into its documents. A document is committed only if the head
assigns its position to its epoch. So whatever a killed or superseded run left uncommitted is never read.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, TypedDict

from adaptor.core.events import Cursor
from adaptor.stores.elasticsearch.layout import study_key
from adaptor.stores.elasticsearch.server import NO_INDEX, READ_SECONDS, WRITE_SECONDS, Server

Series = Literal["events", "entries"]
ORDER_FIELD = {"events": "position", "entries": "number"}
EPOCHS_PER_QUERY = 100
"""A server may refuse a query of over 1,024 clauses, and each epoch takes several."""


class EventIndex(TypedDict):
    """One of a study's indices of events. It holds the positions from `start` up to the next index's."""

    generation: int
    start: int
    oldest: float
    newest: float
    """The earliest and the latest time at which one of its events was stored, or 0 if it has none."""


def empty_index(generation: int, start: int) -> EventIndex:
    return EventIndex(generation=generation, start=start, oldest=0, newest=0)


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
    indices: list[EventIndex] = field(default_factory=list)
    """The indices of the events that are kept, oldest first. Format 1 lists none, and has only the first generation."""
    deleting: bool = False
    """Whether the study's deletion has begun and not finished."""
    version: dict[str, int] = field(default_factory=dict)
    """The sequence number and primary term, for a compare-and-set of this head. Empty if no head is stored."""

    @property
    def event_indices(self) -> list[EventIndex]:
        return self.indices or [empty_index(0, 0)]

    @property
    def first_kept(self) -> int:
        """The position of the first event that was not deleted."""
        return self.event_indices[0]["start"]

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

    def windows(self, series: Series, start: int = 0, stop: int | None = None) -> Iterator[range]:
        """Yields the committed positions from `start` up to `stop`, in ranges that each fit into one query."""
        spans = [positions for _, positions in self.spans(series, start, stop)]
        for first in range(0, len(spans), EPOCHS_PER_QUERY):
            some = spans[first : first + EPOCHS_PER_QUERY]
            yield range(some[0].start, some[-1].stop)

    def event_windows(self, start: int) -> Iterator[tuple[int, range]]:
        """Yields the windows of the kept events from `start` on, each with the generation of its one index."""
        stops = [*(index["start"] for index in self.event_indices[1:]), self.events]
        for index, stop in zip(self.event_indices, stops, strict=True):
            for window in self.windows("events", max(start, index["start"]), stop):
                yield index["generation"], window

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
        return Head(**found["_source"] | {"study": study}, version=version_of(found)) if found else Head(study)

    def studies(self) -> set[str]:
        """Returns the names of the studies that have events or entries, or whose deletion has not finished."""
        search = {"query": {"exists": {"field": "epoch"}}, "_source": ["study", "events", "entries", "deleting"]}
        heads = [hit["_source"] for hits in self._server.scroll(self.index, search) for hit in hits]
        return {head["study"] for head in heads if head["events"] or head["entries"] or head.get("deleting")}

    def replace(self, head: Head, seconds: float = WRITE_SECONDS) -> Head | None:
        """Compare-and-set: returns the new head, or None if the stored head has changed since `head` was read."""
        # A claim is taken before the store is marked with the present format, so it must add no key to an older head.
        body = {key: value for key, value in asdict(head).items() if value or key not in ("indices", "deleting")}
        condition = body.pop("version") or {"op_type": "create"}
        if not (head.starts or head.deleting):
            body["study"] = ""  # of a deleted study only the epoch stays, so that an old run can never write again
        conflict_errors = ("version_conflict_engine_exception", *NO_INDEX)
        path = f"/{self.index}/_doc/{study_key(head.study)}"
        answer = self._server.request("PUT", path, body, seconds=seconds, absent_on=conflict_errors, **condition)
        return replace(head, version=version_of(answer)) if answer else None


def version_of(document: dict[str, Any]) -> dict[str, int]:
    return {"if_seq_no": document["_seq_no"], "if_primary_term": document["_primary_term"]}
