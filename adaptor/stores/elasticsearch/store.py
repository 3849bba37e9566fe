"""The Elasticsearch implementation of `Store`. It reads only the documents that a study's head has committed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from time import sleep
from typing import Any

from adaptor.core.events import Cursor, Events
from adaptor.errors import AdaptorError
from adaptor.stores.base import Checkpoint, Deleted, EventPage, EventsDeletedError, Store, require_origins
from adaptor.stores.elasticsearch.archive import Archive
from adaptor.stores.elasticsearch.bulk import BulkWriter
from adaptor.stores.elasticsearch.documents import SOURCE_FIELDS, action_id, entry_id, page_of
from adaptor.stores.elasticsearch.head import Head, HeadIndex
from adaptor.stores.elasticsearch.layout import Indices
from adaptor.stores.elasticsearch.lease import Leases
from adaptor.stores.elasticsearch.rollover import RolloverPolicy
from adaptor.stores.elasticsearch.server import NO_INDEX, PAGE, WRITE_SECONDS, Server
from adaptor.stores.elasticsearch.writer import CheckpointWriter
from adaptor.study import Study
from adaptor.study.store import ElasticsearchSettings

_ACTIONS_PER_REQUEST = 20
_REFRESH_SECONDS = 3.0


class ElasticsearchStore(Store):
    def __init__(self, study: Study, create: bool) -> None:
        settings = study.store
        assert isinstance(settings, ElasticsearchSettings)
        self._server = server = Server(settings, study.resolve(settings.ca_file) if settings.ca_file else None)
        self._indices = Indices(server, settings.prefix)
        self._heads = HeadIndex(server, self._indices.name("studies"))
        self._leases = Leases(server, self._heads)
        self._bulk = BulkWriter(server)
        self._policy = RolloverPolicy(server, settings)
        self._writers: dict[str, CheckpointWriter] = {}
        self._archives: dict[str, Archive] = {}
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
        if self._indices.generations("events", study) and not self._heads.read(study).version:
            raise AdaptorError(
                f"The index {self._heads.index} has lost its record of '{study}'. "
                f"Restore it, or delete the indices {self._indices.name('events', study)}* to start the study anew."
            )
        with self._leases.hold(study) as head:
            writer = CheckpointWriter(self._server, self._indices, self._heads, self._bulk, self._policy, head)
            self._writers[study] = writer
            try:
                yield
            finally:
                del self._writers[study]

    def is_claimed(self, study: str) -> bool:
        return self._leases.is_held(study)

    def append(self, study: str, checkpoint: Checkpoint) -> None:
        self._writer(study).append(checkpoint)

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
        return self._pages(self._heads.read(study), start)

    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        head, rejected = self._heads.read(study), 0
        search = {"size": 0, "aggs": {"rejected": {"filter": {"term": {"rejected": True}}}}}
        for generation, window in head.event_windows(start):
            with suppress(EventsDeletedError):
                rejected += self._search(head, generation, window, search)["aggregations"]["rejected"]["doc_count"]
        return max(head.events - start, 0), rejected

    def archive(self, study: str, time: float, events: Events) -> None:
        require_origins(events)
        self._archive(study).write(time, events)

    def archived(self, study: str) -> Iterator[EventPage]:
        return self._archive(study).pages()

    def count_archived(self, study: str) -> int:
        return self._archive(study).count()

    def studies(self) -> list[str]:
        return sorted(self._heads.studies() | self._indices.studies("archive"))

    def deleted(self, study: str) -> Deleted:
        return Deleted(self._heads.read(study).first_kept, self._archive(study).deletions().events)

    def delete_events(self, study: str, position: int, time: float) -> bool:
        return self._writer(study).delete_events(position, time)

    def delete_archived(self, study: str, time: float) -> bool:
        return self._archive(study).delete_before(time)

    def delete_study(self, study: str) -> None:
        with self._writer(study).deleting_study():
            self._archive(study).delete()
            # The ids are for a name that is too long to be searched.
            ids = [action_id(study, number) for number in range(len(self.actions(study)))]
            either = [{"term": {"study": study}}, {"ids": {"values": ids}}]
            self._bulk.delete(self._indices.name("actions"), {"bool": {"should": either}})

    def close(self) -> None:
        self._bulk.close()
        self._server.close()

    def _writer(self, study: str) -> CheckpointWriter:
        if study not in self._writers:
            raise AdaptorError(f"The study '{study}' must be claimed before it is changed.")
        return self._writers[study]

    def _archive(self, study: str) -> Archive:
        if study not in self._archives:
            self._archives[study] = Archive(self._server, self._indices, self._bulk, self._policy, study)
        return self._archives[study]

    def _pages(self, head: Head, start: int) -> Iterator[EventPage]:
        if start < head.first_kept:
            raise EventsDeletedError(head.study, head.first_kept)
        search = {"size": PAGE, "sort": "position", "_source": SOURCE_FIELDS}
        for generation, window in head.event_windows(start):
            for at in range(0, len(window), PAGE):
                yield page_of(self._search(head, generation, window[at : at + PAGE], search)["hits"]["hits"])

    def _search(self, head: Head, generation: int, positions: range, search: dict[str, Any]) -> Any:
        """Searches the committed events. If fewer are visible than the head counts, refreshes the index and retries."""
        index = self._indices.name("events", head.study, generation)
        search = search | {"query": head.committed("events", positions.start, positions.stop), "track_total_hits": True}
        pauses = [0.0, *[_REFRESH_SECONDS / 10] * 10]
        while True:
            path = f"/{index}/_search"
            answer = self._server.request("POST", path, search, absent_on=NO_INDEX, allow_partial_search_results=False)
            if answer and answer["hits"]["total"]["value"] == len(positions):
                return answer
            if not answer or not pauses:
                if positions.start < (first_kept := self._heads.read(head.study).first_kept):
                    raise EventsDeletedError(head.study, first_kept)
                raise self._data_loss_error("events", head)
            sleep(pauses.pop(0))
            self._server.refresh(index)

    def _data_loss_error(self, what: str, head: Head) -> AdaptorError:
        return AdaptorError(f"{self._server.name} has lost {what} of '{head.study}'.")
