"""The Elasticsearch implementation of `Store`, which delegates to the other modules of this package."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from adaptor.core.events import Cursor, Events
from adaptor.errors import AdaptorError
from adaptor.stores.base import Checkpoint, EventPage, Store, require_origins
from adaptor.stores.elasticsearch.actions import ActionIndex
from adaptor.stores.elasticsearch.bulk import BulkOperation, BulkWriter
from adaptor.stores.elasticsearch.documents import event_ids, raw_documents
from adaptor.stores.elasticsearch.fields import SearchableFields
from adaptor.stores.elasticsearch.head import HeadIndex
from adaptor.stores.elasticsearch.layout import Indices
from adaptor.stores.elasticsearch.lease import Leases
from adaptor.stores.elasticsearch.reader import DocumentReader
from adaptor.stores.elasticsearch.server import WRITE_SECONDS, Server
from adaptor.stores.elasticsearch.writer import CheckpointWriter
from adaptor.study import Study
from adaptor.study.store import ElasticsearchSettings


class ElasticsearchStore(Store):
    def __init__(self, study: Study, create: bool) -> None:
        settings = study.store
        assert isinstance(settings, ElasticsearchSettings)
        self._server = server = Server(settings, study.resolve(settings.ca_file) if settings.ca_file else None)
        self._indices = Indices(server, settings.prefix)
        self._heads = HeadIndex(server, self._indices.name("studies"))
        self._leases = Leases(server, self._heads)
        self._reader = DocumentReader(server, self._indices)
        self._actions = ActionIndex(server, self._indices)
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
        return self._reader.journal(self._heads.read(study), start)

    def cursor(self, study: str) -> Cursor:
        return self._heads.read(study).cursor

    def progress(self, study: str) -> str:
        return self._heads.read(study).progress

    def send(self, study: str, action: str) -> int:
        return self._actions.send(study, action)

    def actions(self, study: str, start: int = 0) -> list[str]:
        return self._actions.actions(study, start)

    def events(self, study: str, start: int = 0) -> Iterator[EventPage]:
        return self._reader.events(self._heads.read(study), start)

    def count(self, study: str, start: int = 0) -> tuple[int, int]:
        return self._reader.count(self._heads.read(study), start)

    def archive(self, study: str, time: float, events: Events) -> None:
        require_origins(events)
        index = self._indices.name("archive", study)
        if study not in self._archives:
            mapped = self._indices.ensure("archive", study, WRITE_SECONDS)
            self._archives[study] = SearchableFields(self._server, index, "event", mapped)
        documents = raw_documents(study, time, events, self._archives[study])
        named = zip(event_ids(study, events, 0), documents, strict=True)
        self._bulk.write(index, (BulkOperation("create", {"_id": name}, document) for name, document in named))

    def archived(self, study: str) -> Iterator[EventPage]:
        return self._reader.archived(study)

    def studies(self) -> list[str]:
        heads = map(self._heads.read, self._indices.studies("events"))
        return sorted({head.study for head in heads if head.events or head.entries} | self._indices.studies("archive"))

    def close(self) -> None:
        self._bulk.close()
        self._server.close()
