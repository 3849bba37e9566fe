"""Bulk requests, which retry until every document is written, or raise an error."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from pydantic_core import to_json

from adaptor.stores.elasticsearch.documents import Document
from adaptor.stores.elasticsearch.head import version_of
from adaptor.stores.elasticsearch.server import NO_INDEX, WRITE_SECONDS, Server, is_transient

REQUEST_DOCUMENTS = 1000
REQUEST_BYTES = 2_000_000
PARALLEL_REQUESTS = 2
_DELETES_PER_REQUEST = 5000


class BulkItem(NamedTuple):
    action: str
    target: dict[str, Any]
    document: Document | None = None

    def lines(self) -> bytes:
        if self.document is None:
            return b"%b\n" % to_json({self.action: self.target})
        return b"%b\n%b\n" % (to_json({self.action: self.target}), to_json(self.document, inf_nan_mode="null"))


class BulkWriter:
    def __init__(self, server: Server) -> None:
        self._server = server
        self._threads = ThreadPoolExecutor(PARALLEL_REQUESTS, "adaptor-bulk")

    def write(self, index: str, writes: Iterable[BulkItem]) -> list[BulkItem]:
        """Returns the writes that had a version conflict. A write's `target` may override `index`.

        Unless a write deletes or its `target` says otherwise, `index` must be an alias: see `Indices.alias`.
        """
        conflicts: list[BulkItem] = []
        in_flight: list[Future[list[BulkItem]]] = []
        # Encode the next request while the server is busy. Never queue one, since it could be sent after a failure.
        for chunk, lines in _chunks(writes):
            if len(in_flight) == PARALLEL_REQUESTS:
                conflicts += in_flight.pop(0).result()
            in_flight.append(self._threads.submit(self._send, index, chunk, lines))
        for request in in_flight:
            conflicts += request.result()
        return conflicts

    def delete(self, index: str, query: object) -> None:
        """Deletes the documents that match, unless they change meanwhile. Delete-by-query is an optional module."""
        search = {"query": query, "size": _DELETES_PER_REQUEST, "_source": False, "seq_no_primary_term": True}
        while True:
            self._server.refresh(index)
            path = f"/{index}/_search"
            answer = self._server.request("POST", path, search, absent_on=NO_INDEX, allow_partial_search_results=False)
            hits = answer["hits"]["hits"] if answer else []
            self.write(index, (BulkItem("delete", {"_id": hit["_id"]} | version_of(hit)) for hit in hits))
            if len(hits) < _DELETES_PER_REQUEST:
                return

    def close(self) -> None:
        self._threads.shutdown()

    def _send(self, index: str, writes: list[BulkItem], lines: bytes) -> list[BulkItem]:
        conflicts: list[BulkItem] = []
        deadline, pause = time.monotonic() + WRITE_SECONDS, 0.02
        while True:
            answer = self._server.request(
                "POST",
                f"/{index}/_bulk",
                lines,
                seconds=max(deadline - time.monotonic(), 0.5),
                require_alias=True,
                filter_path="errors,items.*.status,items.*.error",
            )
            if not answer["errors"]:
                return conflicts
            retries = []
            for write, item in zip(writes, answer["items"], strict=True):
                status, fault = item[write.action]["status"], item[write.action].get("error")
                if status == 409:
                    conflicts.append(write)
                elif status == 400 and (bare := _without_searchable_fields(write)) != write:
                    retries.append(bare)
                elif is_transient(status) and time.monotonic() + pause < deadline:
                    retries.append(write)
                elif fault:
                    raise self._server.failure(status, fault)
            if not retries:
                return conflicts
            time.sleep(pause)
            writes, lines, pause = retries, b"".join(write.lines() for write in retries), min(2 * pause, 0.5)


def _chunks(writes: Iterable[BulkItem]) -> Iterator[tuple[list[BulkItem], bytes]]:
    chunk: list[BulkItem] = []
    lines = bytearray()
    for write in writes:
        chunk.append(write)
        lines += write.lines()
        if len(chunk) == REQUEST_DOCUMENTS or len(lines) >= REQUEST_BYTES:
            yield chunk, bytes(lines)
            chunk, lines = [], bytearray()
    if chunk:
        yield chunk, bytes(lines)


def _without_searchable_fields(write: BulkItem) -> BulkItem:
    """Drops the searchable fields of an event that the server cannot parse. Its raw body still has every value."""
    kept = {name: value for name, value in (write.document or {}).items() if not name.startswith("event.")}
    return write._replace(document=kept or None)
