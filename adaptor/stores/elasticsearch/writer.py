"""All that the holder of a study's claim writes. Each change takes effect when it replaces the head.

A checkpoint's documents are written before the head commits them. Events are deleted after the head has given them up.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain, pairwise

from adaptor.errors import AdaptorError, ClaimLostError, InputError, UnavailableError
from adaptor.stores.base import Checkpoint
from adaptor.stores.elasticsearch.bulk import REQUEST_DOCUMENTS, BulkItem, BulkWriter
from adaptor.stores.elasticsearch.documents import annotate, entry_documents, entry_id, event_ids, raw_documents
from adaptor.stores.elasticsearch.fields import SearchableFields
from adaptor.stores.elasticsearch.head import ORDER_FIELD, EventIndex, Head, HeadIndex, Series, empty_index, version_of
from adaptor.stores.elasticsearch.layout import Indices, study_key
from adaptor.stores.elasticsearch.rollover import RolloverPolicy, summarize
from adaptor.stores.elasticsearch.server import READ_SECONDS, WRITE_SECONDS, MissingIndexError, Server


class CheckpointWriter:
    def __init__(
        self, server: Server, indices: Indices, heads: HeadIndex, bulk: BulkWriter, policy: RolloverPolicy, head: Head
    ) -> None:
        self._server, self._indices, self._heads, self._bulk, self._policy = server, indices, heads, bulk, policy
        self._head = head
        self._journal = indices.name("journal")
        self._pending: Checkpoint | None = None
        self._unconfirmed: Head | None = None
        """A head without a checkpoint, whose write failed but may have been stored."""
        self._has_undeleted_indices = True
        """Whether indices that the head has given up may still exist. An earlier run may have left some."""
        indices.mark_journal()
        if head.events and not head.indices:  # format 1
            found = summarize(server, indices.name("events", head.study))
            first = EventIndex(generation=0, start=0, oldest=found.oldest, newest=found.newest)
            self._head = replace(head, indices=[first])
        self._open(head.event_indices[-1]["generation"], READ_SECONDS)
        if head.epoch > 1:
            self._delete_uncommitted(head)

    def append(self, checkpoint: Checkpoint) -> None:
        self._confirm()
        head = self._head
        if head.deleting:
            raise InputError(f"The deletion of '{head.study}' was cut short. Finish it with `adaptor delete`.")
        if (checkpoint.first_event, checkpoint.first_entry) != (head.events, head.entries):
            raise AdaptorError(f"The checkpoint does not follow what is stored of '{head.study}'.")
        # The failed checkpoint's documents may still be in flight, and would take the same positions.
        if self._pending is not None and checkpoint != self._pending:
            raise AdaptorError(f"A checkpoint of '{head.study}' failed, and must be given again before another.")
        # A repeated checkpoint must go to the same index, where it meets the documents of its first attempt.
        if self._pending is None and self._is_full(checkpoint):
            self._change(replace(head, indices=[*head.event_indices, self._create_next_index()]))
        self._pending = checkpoint
        try:
            self._write(checkpoint)
            self._commit(self._head_after(checkpoint))
        except ClaimLostError:
            with suppress(AdaptorError):
                self._delete_uncommitted(self._heads.read(head.study, WRITE_SECONDS))
            raise
        self._pending = None

    def delete_events(self, position: int, time: float) -> bool:
        """Deletes the oldest index if all its events are before `position` and `time`. Returns whether more are due."""
        if self._pending is not None:  # the head must stay as the failed checkpoint expects it
            return False
        self._confirm()
        if self._is_oldest_expired(position, time):
            self._has_undeleted_indices = True
            self._change(replace(self._head, indices=self._head.indices[1:] or [self._create_next_index()]))
        if self._has_undeleted_indices:
            for generation in self._indices.generations("events", self._head.study, WRITE_SECONDS):
                if generation < self._head.event_indices[0]["generation"]:
                    self._indices.delete("events", self._head.study, generation)
            self._has_undeleted_indices = False
        return self._is_oldest_expired(position, time)

    @contextmanager
    def deleting_study(self) -> Iterator[None]:
        """Deletes the events and the journal. The study stays listed until the block has deleted the rest of it."""
        self._confirm()
        study, epoch = self._head.study, self._head.epoch
        self._change(Head(study, holder=self._head.holder, epoch=epoch, deleting=True, version=self._head.version))
        for generation in self._indices.generations("events", study):
            self._indices.delete("events", study, generation)
        self._bulk.delete(self._journal, {"term": {"key": study_key(study)}})
        yield
        self._change(Head(study, epoch=epoch, version=self._head.version))

    def _open(self, generation: int, seconds: float) -> None:
        mapped = self._indices.ensure("events", self._head.study, generation, seconds)
        self._generation, self._events = generation, self._indices.alias("events", self._head.study, generation)
        self._fields = SearchableFields(self._server, self._indices, self._events, "event", mapped)
        self._configurations = SearchableFields(self._server, self._indices, self._events, "configuration", mapped)

    def _is_full(self, checkpoint: Checkpoint) -> bool:
        index = self._head.event_indices[-1]
        held, added = self._head.events - index["start"], len(checkpoint.events)
        name = self._indices.name("events", self._head.study, index["generation"])
        return bool(held and added) and self._policy.is_due(name, held + added, checkpoint.time - index["oldest"])

    def _create_next_index(self) -> EventIndex:
        generation = self._head.event_indices[-1]["generation"] + 1
        self._indices.ensure("events", self._head.study, generation, WRITE_SECONDS)
        return empty_index(generation, self._head.events)

    def _is_oldest_expired(self, position: int, time: float) -> bool:
        oldest, *later = self._head.event_indices
        stop = later[0]["start"] if later else self._head.events
        return oldest["start"] < stop <= position and oldest["newest"] < time

    def _write(self, checkpoint: Checkpoint) -> None:
        study, epoch = self._head.study, self._head.epoch
        if (generation := self._head.event_indices[-1]["generation"]) != self._generation:
            self._open(generation, WRITE_SECONDS)
        documents = raw_documents(study, checkpoint.time, checkpoint.events, self._fields)
        annotate(documents, checkpoint, epoch, self._configurations)
        ids = event_ids(study, checkpoint.events, checkpoint.first_event)
        events = (BulkItem("create", {"_id": name}, document) for name, document in zip(ids, documents, strict=True))
        journal = {"_index": self._journal, "require_alias": False}
        entries = (
            BulkItem("index", journal | {"_id": entry_id(study, epoch, document["number"])}, document)
            for document in entry_documents(study, checkpoint, epoch)
        )
        try:
            conflicts = self._bulk.write(self._events, chain(events, entries))
            while conflicts:
                some, others = conflicts[:REQUEST_DOCUMENTS], conflicts[REQUEST_DOCUMENTS:]
                conflicts = others + self._bulk.write(self._events, self._resolve(some))
        except MissingIndexError:
            if self._heads.read(study, WRITE_SECONDS).epoch != epoch:
                raise self._claim_lost_error() from None
            index = self._indices.name("events", study, generation)
            raise AdaptorError(f"{self._server.name} has lost the index {index} of '{study}', or its alias.") from None

    def _resolve(self, conflicts: list[BulkItem]) -> list[BulkItem]:
        """Returns the writes to retry for events whose ids are taken. A committed document is never replaced."""
        head, writes = self._head, []
        ids = [write.target["_id"] for write in conflicts]
        stored = self._server.documents(self._events, ids, WRITE_SECONDS, _source="epoch,position")
        spans = dict(head.spans("events"))
        for name, (_, _, document), found in zip(ids, conflicts, stored, strict=True):
            assert document is not None
            if found is None:
                writes.append(BulkItem("create", {"_id": name}, document))
                continue
            epoch, position = found["_source"]["epoch"], found["_source"]["position"]
            if epoch > head.epoch:
                raise self._claim_lost_error()
            if epoch < head.epoch and position not in spans.get(epoch, ()):
                writes.append(BulkItem("index", {"_id": name} | version_of(found), document))
            elif (epoch, position) != (head.epoch, document["position"]):
                # Another event has this origin, as when a topic is deleted and recreated.
                writes.append(BulkItem("create", {"_id": f"{name}@{document['position']}"}, document))
        return writes

    def _head_after(self, checkpoint: Checkpoint) -> Head:
        *earlier, index = self._head.event_indices
        if len(checkpoint.events):
            index = index.copy()
            is_first = index["start"] == checkpoint.first_event
            index["oldest"] = checkpoint.time if is_first else min(index["oldest"], checkpoint.time)
            index["newest"] = max(index["newest"], checkpoint.time)
        return replace(
            self._head,
            events=checkpoint.first_event + len(checkpoint.events),
            entries=checkpoint.first_entry + len(checkpoint.entries),
            cursor=dict(checkpoint.cursor or self._head.cursor),
            progress=checkpoint.progress or self._head.progress,
            indices=[*earlier, index],
        )

    def _change(self, head: Head) -> None:
        self._unconfirmed = head
        self._confirm()

    def _confirm(self) -> None:
        """Finishes the last change. If only its response was lost, the next change would mistake it for a takeover."""
        if self._unconfirmed is not None:
            self._commit(self._unconfirmed)
            self._unconfirmed = None

    def _commit(self, head: Head) -> None:
        # Only this run's earlier attempt, or a run that took over, can have changed the head.
        committed = self._heads.replace(head) or self._heads.read(head.study, WRITE_SECONDS)
        if committed.version == head.version:  # a stale replica answered, which lacks the conflicting write
            raise UnavailableError(f"{self._server.name} has not yet copied a write everywhere.")
        if committed != replace(head, version=committed.version):
            raise self._claim_lost_error()
        self._head = committed

    def _delete_uncommitted(self, head: Head) -> None:
        """Deletes what earlier epochs did not commit. adaptor never reads those documents, but Kibana would."""
        earlier = {"range": {"epoch": {"lt": head.epoch}}}
        searches: list[tuple[Series, str, list[object]]] = [
            ("events", self._events, [earlier]),
            ("entries", self._journal, [earlier, {"term": {"key": study_key(head.study)}}]),
        ]
        for series, index, filters in searches:
            bounds = [0, *(window.stop for window in head.windows(series)), None]
            for start, stop in pairwise(bounds):
                within = {"range": {ORDER_FIELD[series]: {"gte": start, "lt": stop}}}
                committed = head.committed(series, start or 0, stop)
                self._bulk.delete(index, {"bool": {"filter": [*filters, within], "must_not": committed}})

    def _claim_lost_error(self) -> ClaimLostError:
        return ClaimLostError(
            f"Another adaptor has taken over the study '{self._head.study}' at {self._server.address}."
        )
