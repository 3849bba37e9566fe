"""The Elasticsearch implementation of `Store`. It reads only the documents that a study's head has committed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from time import sleep
from typing import Any

from adaptor.core.events import Cursor, Events
from adaptor.errors import AdaptorError
from adaptor.stores.base import Checkpoint, EventPage, Store, require_origins
from adaptor.stores.elasticsearch.bulk import BulkItem, BulkWriter
from adaptor.stores.elasticsearch.documents import SOURCE_FIELDS, action_id, entry_id, event_ids, page_of, raw_documents
from adaptor.stores.elasticsearch.fields import SearchableFields
from adaptor.stores.elasticsearch.head import Head, HeadIndex
from adaptor.stores.elasticsearch.layout import Indices
from adaptor.stores.elasticsearch.lease import Leases
from adaptor.stores.elasticsearch.server import NO_INDEX, WRITE_SECONDS, Server
from adaptor.stores.elasticsearch.writer import CheckpointWriter
from adaptor.study import Study
from adaptor.study.store import ElasticsearchSettings

PAGE = 2000
_ACTIONS_PER_REQUEST = 20
_REFRESH_SECONDS = 3.0
_PIT_KEEP_ALIVE = "10m"


class ElasticsearchStore(Store):
    def __init__(self, study: Study, create: bool) -> None:
        settings = study.store
        assert isinstance(settings, ElasticsearchSettings)
        self._server = server = Server(settings, study.resolve(settings.ca_file) if settings.ca_file else None)
        self._indices = Indices(server, settings.prefix)
        self._heads = HeadIndex(server, self._indices.name("studies"))
        self._leases = Leases(server, self._heads)
        self._bulk = BulkWriter(server)
        self._writers: dict[str, CheckpointWriter] = {}
        self._archives: dict[str, SearchableFields] = {}
        try:
            # Check every index before creating any, so that a refusal changes nothing.
            kinds = "studies", "journal", "actions"
            missing = [kind for kind in kinds if not self._indices.fields(self._indices.name(kind))]
            for kind in missing if create else ():
                self._indices.ensure(kind)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def claim(self, study: str) -> Iterator[None]:
        # A new head would treat the stored events as uncommitted, and the next claim would delete them.
        events = self._indices.name("events", study)
        if self._indices.fields(events) and not self._heads.read(study).version:
            raise AdaptorError(
                f"The index {self._heads.index} has lost its record of '{study}'. "
                f"Restore it, or delete the index {events} to start the study anew."
            )
        with self._leases.hold(study) as head:
            self._writers[study] = CheckpointWriter(self._server, self._indices, self._heads, self._bulk, head)
            try:
                yield
            finally:
                del self._writers[study]

    def is_claimed(self, study: str) -> bool:
        return self._leases.is_held(study)

    def append(self, study: str, checkpoint: Checkpoint) -> None:
        if study not in self._writers:
            raise AdaptorError(f"The study '{study}' must be claimed before anything is added to it.")
        self._writers[study].append(checkpoint)

    def journal(self, study: str, start: int = 0) -> list[str]:
        head, entries = self._heads.read(study), []
        ids = [entry_id(study, epoch, number) for epoch, span in head.spans("entries", start) for number in span]
        for first in range(0, len(ids), PAGE):
            found = self._server.documents(self._indices.name("journal"), ids[first : first + PAGE])
            if None in found:
                raise self._data_loss_error("journal entries", head)
            entries += [each["_source"]["entry"] for each in found]
        return entries

    def cursor(self, study: str) -> Cursor:
        return self._heads.read(study).cursor

    def progress(self, study: str) -> str:
        return self._heads.read(study).progress

    def send(self, study: str, action: str) -> int:
        self._indices.ensure("actions")
        number, taken = len(self.actions(study)), ("version_conflict_engine_exception",)
        while True:
            path = f"/{self._indices.name('actions')}/_create/{action_id(study, number)}"
            if self._server.request("PUT", path, {"study": study, "number": number, "action": action}, absent_on=taken):
                return number
            number += 1

    def actions(self, study: str, start: int = 0) -> list[str]:
        # Read by id, which sees a write at once, unlike a search.
        actions: list[str] = []
        while True:
            ids = [action_id(study, start + len(actions) + ahead) for ahead in range(_ACTIONS_PER_REQUEST)]
            found = list(takewhile(bool, self._server.documents(self._indices.name("actions"), ids, WRITE_SECONDS)))
            actions += [each["_source"]["action"] for each in found]
            if len(found) < _ACTIONS_PER_REQUEST:
                return actions

    def events(self, study: str, start: int = 0) -> Iterator[EventPage]:
        head, search = self._heads.read(study), {"size": PAGE, "sort": "position", "_source": SOURCE_FIELDS}
        pages = (each[at : at + PAGE] for each in head.windows("events", start) for at in range(0, len(each), PAGE))
        return (page_of(self._search(head, page, search)["hits"]["hits"]) for page in pages)

    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        head = self._heads.read(study)
        search = {"size": 0, "aggs": {"rejected": {"filter": {"term": {"rejected": True}}}}}
        answers = (self._search(head, window, search) for window in head.windows("events", start))
        return max(head.events - start, 0), sum(each["aggregations"]["rejected"]["doc_count"] for each in answers)

    def archive(self, study: str, time: float, events: Events) -> None:
        require_origins(events)
        index = self._indices.name("archive", study)
        if study not in self._archives:
            mapped = self._indices.ensure("archive", study, WRITE_SECONDS)
            self._archives[study] = SearchableFields(self._server, index, "event", mapped)
        documents = raw_documents(study, time, events, self._archives[study])
        named = zip(event_ids(study, events, 0), documents, strict=True)
        self._bulk.write(index, (BulkItem("create", {"_id": name}, document) for name, document in named))

    def archived(self, study: str) -> Iterator[EventPage]:
        index, request = self._indices.name("archive", study), self._server.request
        self._server.refresh(index)
        if (opened := request("POST", f"/{index}/_pit", keep_alive=_PIT_KEEP_ALIVE, absent_on=NO_INDEX)) is None:
            return
        pit = {"id": opened["id"], "keep_alive": _PIT_KEEP_ALIVE}
        search = {"pit": pit, "size": PAGE, "sort": "_shard_doc", "_source": SOURCE_FIELDS, "track_total_hits": False}
        try:
            while (answer := request("POST", "/_search", search, allow_partial_search_results=False))["hits"]["hits"]:
                hits = answer["hits"]["hits"]
                pit["id"], search["search_after"] = answer["pit_id"], hits[-1]["sort"]
                yield page_of(hits)
        finally:
            with suppress(AdaptorError):  # the point in time also expires by itself
                request("DELETE", "/_pit", {"id": pit["id"]}, seconds=1)

    def studies(self) -> list[str]:
        heads = map(self._heads.read, self._indices.studies("events"))
        return sorted({head.study for head in heads if head.events or head.entries} | self._indices.studies("archive"))

    def close(self) -> None:
        self._bulk.close()
        self._server.close()

    def _search(self, head: Head, positions: range, search: dict[str, Any]) -> Any:
        """Searches the committed events. If fewer are visible than the head counts, refreshes the index and retries."""
        index = self._indices.name("events", head.study)
        search = search | {"query": head.committed("events", positions.start, positions.stop), "track_total_hits": True}
        pauses = [0.0, *[_REFRESH_SECONDS / 10] * 10]
        while True:
            path = f"/{index}/_search"
            answer = self._server.request("POST", path, search, absent_on=NO_INDEX, allow_partial_search_results=False)
            if answer and answer["hits"]["total"]["value"] == len(positions):
                return answer
            if not answer or not pauses:
                raise self._data_loss_error("events", head)
            sleep(pauses.pop(0))
            self._server.refresh(index)

    def _data_loss_error(self, what: str, head: Head) -> AdaptorError:
        return AdaptorError(f"Elasticsearch at {self._server.address} has lost {what} of '{head.study}'.")
