"""Appending a checkpoint: first write its documents, then commit them by replacing the head."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import chain, pairwise

from adaptor.errors import AdaptorError, ClaimLostError, UnavailableError
from adaptor.stores.base import Checkpoint
from adaptor.stores.elasticsearch.bulk import REQUEST_DOCUMENTS, BulkItem, BulkWriter
from adaptor.stores.elasticsearch.documents import annotate, entry_documents, entry_id, event_ids, raw_documents
from adaptor.stores.elasticsearch.fields import SearchableFields
from adaptor.stores.elasticsearch.head import ORDER_FIELD, Head, HeadIndex, Series, version_of
from adaptor.stores.elasticsearch.layout import Indices, study_key
from adaptor.stores.elasticsearch.server import WRITE_SECONDS, Server

_DELETES_PER_REQUEST = 5000


class CheckpointWriter:
    def __init__(self, server: Server, indices: Indices, heads: HeadIndex, bulk: BulkWriter, head: Head) -> None:
        self._server, self._heads, self._bulk = server, heads, bulk
        self._head = head
        self._journal, self._events = indices.name("journal"), indices.name("events", head.study)
        indices.mark_journal()
        mapped = indices.ensure("events", head.study)
        self._fields = SearchableFields(server, self._events, "event", mapped)
        self._configurations = SearchableFields(server, self._events, "configuration", mapped)
        self._pending: Checkpoint | None = None
        if head.epoch > 1:
            self._delete_uncommitted(head)

    def append(self, checkpoint: Checkpoint) -> None:
        head = self._head
        if (checkpoint.first_event, checkpoint.first_entry) != (head.events, head.entries):
            raise AdaptorError(f"The checkpoint does not follow what is stored of '{head.study}'.")
        # The failed checkpoint's documents may still be in flight, and would take the same positions.
        if self._pending is not None and checkpoint != self._pending:
            raise AdaptorError(f"A checkpoint of '{head.study}' failed, and must be given again before another.")
        self._pending = checkpoint
        try:
            self._write(checkpoint)
            self._commit(checkpoint)
        except ClaimLostError:
            with suppress(AdaptorError):
                self._delete_uncommitted(self._heads.read(head.study, WRITE_SECONDS))
            raise
        self._pending = None

    def _write(self, checkpoint: Checkpoint) -> None:
        study, epoch = self._head.study, self._head.epoch
        documents = raw_documents(study, checkpoint.time, checkpoint.events, self._fields)
        annotate(documents, checkpoint, epoch, self._configurations)
        ids = event_ids(study, checkpoint.events, checkpoint.first_event)
        events = (BulkItem("create", {"_id": name}, document) for name, document in zip(ids, documents, strict=True))
        entries = (
            BulkItem("index", {"_index": self._journal, "_id": entry_id(study, epoch, document["number"])}, document)
            for document in entry_documents(study, checkpoint, epoch)
        )
        conflicts = self._bulk.write(self._events, chain(events, entries))
        while conflicts:
            some, others = conflicts[:REQUEST_DOCUMENTS], conflicts[REQUEST_DOCUMENTS:]
            conflicts = others + self._bulk.write(self._events, self._resolve(some))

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

    def _commit(self, checkpoint: Checkpoint) -> None:
        head = replace(
            self._head,
            events=checkpoint.first_event + len(checkpoint.events),
            entries=checkpoint.first_entry + len(checkpoint.entries),
            cursor=dict(checkpoint.cursor or self._head.cursor),
            progress=checkpoint.progress or self._head.progress,
        )
        # Only this run's earlier attempt, or a run that took over, can have changed the head.
        committed = self._heads.replace(head) or self._heads.read(head.study, WRITE_SECONDS)
        if committed.version == head.version:  # a stale replica answered, which lacks the conflicting write
            raise UnavailableError(f"Elasticsearch at {self._server.address} has not yet copied a write everywhere.")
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
            self._server.refresh(index)
            bounds = [0, *(window.stop for window in head.windows(series)), None]
            for start, stop in pairwise(bounds):
                within = {"range": {ORDER_FIELD[series]: {"gte": start, "lt": stop}}}
                committed = head.committed(series, start or 0, stop)
                self._delete(index, {"bool": {"filter": [*filters, within], "must_not": committed}})

    def _delete(self, index: str, query: object) -> None:
        search = {"query": query, "size": _DELETES_PER_REQUEST, "_source": False, "seq_no_primary_term": True}
        while True:
            hits = self._server.request("POST", f"/{index}/_search", search)["hits"]["hits"]
            self._bulk.write(index, (BulkItem("delete", {"_id": hit["_id"]} | version_of(hit)) for hit in hits))
            if len(hits) < _DELETES_PER_REQUEST:
                return
            self._server.refresh(index)

    def _claim_lost_error(self) -> ClaimLostError:
        return ClaimLostError(
            f"Another adaptor has taken over the study '{self._head.study}' at {self._server.address}."
        )
