"""A study's archive, to which any number of workers write without a claim.

An id is unique only within one index. So before anyone writes to a new index, the one before it is closed to writes
with a block, and each batch leaves out the ids that the earlier indices have. A worker that has missed a rollover runs
into the block, and moves on to the newest index.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

from adaptor.core.events import Events
from adaptor.errors import AdaptorError, UnavailableError
from adaptor.stores.base import EventPage
from adaptor.stores.elasticsearch import rollover
from adaptor.stores.elasticsearch.bulk import BulkItem, BulkWriter
from adaptor.stores.elasticsearch.documents import SOURCE_FIELDS, event_ids, page_of, raw_documents
from adaptor.stores.elasticsearch.fields import SearchableFields
from adaptor.stores.elasticsearch.head import version_of
from adaptor.stores.elasticsearch.layout import Indices, study_key
from adaptor.stores.elasticsearch.rollover import RolloverPolicy, Summary, summarize
from adaptor.stores.elasticsearch.server import NO_INDEX, WRITE_SECONDS, BlockedError, MissingIndexError, Server

_IDS_PER_SEARCH = 5000
_INDICES_PER_SEARCH = 20
"""Their names must fit into a request line of 4 KB."""
_COUNTS_PER_INDEX = 100
"""A worker counts the index again after writing this fraction of its limit, since other workers fill it too."""


class Deletions(NamedTuple):
    """The record of what retention has deleted."""

    first_kept: int
    """The indices of earlier generations are deleted, or about to be."""
    events: int
    version: dict[str, int]


@dataclass(slots=True)
class _OpenIndex:
    generation: int
    earlier: list[int]
    fields: SearchableFields
    summary: Summary
    counted_at: float
    written: int = 0
    """The events that this worker has sent since the summary was made."""


class Archive:
    def __init__(self, server: Server, indices: Indices, bulk: BulkWriter, policy: RolloverPolicy, study: str) -> None:
        self._server, self._indices, self._bulk, self._policy = server, indices, bulk, policy
        self._study = study
        self._records, self._record_id = indices.name("studies"), f"archive-{study_key(study)}"
        self._open: _OpenIndex | None = None

    def write(self, time: float, events: Events) -> None:
        while True:
            index = self._open = self._open or self._open_newest()
            if self._is_full(index, time, len(events)):
                self._roll_over(index.generation)
                continue
            try:
                self._write(index, time, events)
            except (BlockedError, MissingIndexError) as error:
                self._open = None
                if self._generations()[-1:] == [index.generation]:  # neither a rollover nor a deletion explains it
                    raise UnavailableError(str(error)) from None
                continue
            # A worker that lost a race with retention may have recreated this index, and nobody would read it.
            if index.generation >= self.deletions().first_kept:
                return
            self._open = None

    def pages(self) -> Iterator[EventPage]:
        for generation in self._generations():
            try:
                yield from map(page_of, self._server.scroll(self._name(generation), {"_source": SOURCE_FIELDS}))
            except AdaptorError:
                if generation >= self.deletions().first_kept:
                    raise

    def count(self) -> int:
        return sum(summarize(self._server, self._name(generation)).events for generation in self._generations())

    def deletions(self) -> Deletions:
        if found := self._server.documents(self._records, [self._record_id])[0]:
            return Deletions(found["_source"]["first_kept"], found["_source"]["deleted"], version_of(found))
        return Deletions(0, 0, {})

    def delete_before(self, time: float) -> bool:
        """Deletes the oldest index if all its events were stored before `time`. Returns whether more are due."""
        if self._is_oldest_expired(kept := self._generations(), time):
            if len(kept) == 1:
                self._roll_over(kept[0])
            self._seal(kept[0])
            # A worker may have written to it until it was sealed.
            deletions, final = self.deletions(), summarize(self._server, self._name(kept[0]))
            if final.newest < time and deletions.first_kept <= kept[0]:
                self._record(Deletions(kept[0] + 1, deletions.events + final.events, deletions.version))
        first_kept = self.deletions().first_kept
        for generation in self._indices.generations("archive", self._study):
            if generation < first_kept:
                self._indices.delete("archive", self._study, generation)
        return self._is_oldest_expired(self._generations(), time)

    def delete(self) -> None:
        self._open = None
        for generation in self._indices.generations("archive", self._study):
            self._indices.delete("archive", self._study, generation)
        self._bulk.write(self._records, [BulkItem("delete", {"_id": self._record_id})])

    def _name(self, generation: int) -> str:
        return self._indices.name("archive", self._study, generation)

    def _generations(self) -> list[int]:
        existing = self._indices.generations("archive", self._study)
        first_kept = self.deletions().first_kept if existing else 0
        return [generation for generation in existing if generation >= first_kept]

    def _open_newest(self) -> _OpenIndex:
        *earlier, newest = self._generations() or [self.deletions().first_kept]
        mapped = self._indices.ensure("archive", self._study, newest, WRITE_SECONDS)
        if earlier:  # whoever created the newest index had sealed all but the last of these
            self._seal(earlier[-1])
        fields = SearchableFields(self._server, self._indices, self._name(newest), "event", mapped)
        return _OpenIndex(newest, earlier, fields, summarize(self._server, self._name(newest)), monotonic())

    def _is_full(self, index: _OpenIndex, time: float, added: int) -> bool:
        is_outdated = not index.summary.events or monotonic() - index.counted_at >= rollover.CHECK_SECONDS
        if is_outdated or index.written + added >= self._policy.max_events / _COUNTS_PER_INDEX:
            index.summary = summarize(self._server, self._name(index.generation))
            index.counted_at, index.written = monotonic(), 0
        held, oldest, _ = index.summary
        name = self._name(index.generation)
        return bool(held and added) and self._policy.is_due(name, held + index.written + added, time - oldest)

    def _roll_over(self, generation: int) -> None:
        self._open = None
        self._indices.mark_journal()  # an older adaptor would read only the first index
        if self._generations()[-1:] == [generation]:
            self._indices.ensure("archive", self._study, generation + 1, WRITE_SECONDS)

    def _seal(self, generation: int) -> None:
        """Blocks writes to an index, and makes all that it has searchable. The server awaits the writes in flight."""
        index = self._name(generation)
        answer = self._server.request("PUT", f"/{index}/_block/write", absent_on=NO_INDEX)
        if answer and (not answer["acknowledged"] or any(not each.get("blocked") for each in answer["indices"])):
            raise UnavailableError(f"{self._server.name} has not yet blocked writes to {index}.")
        self._server.request("POST", f"/{index}/_refresh", absent_on=NO_INDEX)

    def _write(self, index: _OpenIndex, time: float, events: Events) -> None:
        ids = event_ids(self._study, events, 0)
        stored = set(self._stored_ids(index.earlier, ids))
        named = zip(ids, raw_documents(self._study, time, events, index.fields), strict=True)
        writes = (BulkItem("create", {"_id": name}, document) for name, document in named if name not in stored)
        self._bulk.write(self._indices.alias("archive", self._study, index.generation), writes)
        index.written += len(events)

    def _stored_ids(self, generations: list[int], ids: list[str]) -> Iterator[str]:
        for first in range(0, len(generations), _INDICES_PER_SEARCH):
            path = f"/{','.join(map(self._name, generations[first : first + _INDICES_PER_SEARCH]))}/_search"
            for at in range(0, len(ids), _IDS_PER_SEARCH):
                some = ids[at : at + _IDS_PER_SEARCH]
                search = {"query": {"ids": {"values": some}}, "size": len(some), "sort": "_doc", "_source": False}
                answer = self._server.request(
                    "POST", path, search, ignore_unavailable=True, allow_partial_search_results=False
                )
                yield from (hit["_id"] for hit in answer["hits"]["hits"])

    def _is_oldest_expired(self, kept: list[int], time: float) -> bool:
        if not kept:
            return False
        summary = summarize(self._server, self._name(kept[0]))
        return summary.newest < time if summary.events else len(kept) > 1

    def _record(self, deletions: Deletions) -> None:
        """Compare-and-set. After a conflict, another process has recorded the same deletion."""
        path, body = f"/{self._records}/_doc/{self._record_id}", {"first_kept": deletions.first_kept}
        condition: dict[str, Any] = deletions.version or {"op_type": "create"}
        conflict = ("version_conflict_engine_exception",)
        self._server.request("PUT", path, body | {"deleted": deletions.events}, absent_on=conflict, **condition)
