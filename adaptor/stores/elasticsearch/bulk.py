"""Bulk requests that end with every document written, or with an error."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from pydantic_core import to_json

from adaptor.stores.elasticsearch.documents import Document
from adaptor.stores.elasticsearch.server import WRITE_SECONDS, Server, is_passing

REQUEST_DOCUMENTS = 1000
REQUEST_BYTES = 2_000_000
PARALLEL_REQUESTS = 2


class Write(NamedTuple):
    action: str
    target: dict[str, Any]
    document: Document | None = None

    def lines(self) -> bytes:
        if self.document is None:
            return b"%b\n" % to_json({self.action: self.target})
        return b"%b\n%b\n" % (to_json({self.action: self.target}), to_json(self.document, inf_nan_mode="null"))


class Bulk:
    def __init__(self, server: Server) -> None:
        self._server = server
        self._threads = ThreadPoolExecutor(PARALLEL_REQUESTS, "adaptor-bulk")

    def write(self, index: str, writes: Iterable[Write]) -> list[Write]:
        """Returns the writes that met another version of their document. A target may name another index."""
        conflicts: list[Write] = []
        flying: list[Future[list[Write]]] = []
        # The next request is encoded while the server works. None waits in a queue, to be sent after a failure.
        for chunk, lines in _chunks(writes):
            if len(flying) == PARALLEL_REQUESTS:
                conflicts += flying.pop(0).result()
            flying.append(self._threads.submit(self._send, index, chunk, lines))
        for request in flying:
            conflicts += request.result()
        return conflicts

    def close(self) -> None:
        self._threads.shutdown()

    def _send(self, index: str, writes: list[Write], lines: bytes) -> list[Write]:
        conflicts: list[Write] = []
        deadline, pause = time.monotonic() + WRITE_SECONDS, 0.02
        while True:
            answer = self._server.request(
                "POST",
                f"/{index}/_bulk",
                lines,
                seconds=max(deadline - time.monotonic(), 0.5),
                filter_path="errors,items.*.status,items.*.error",
            )
            if not answer["errors"]:
                return conflicts
            again = []
            for write, item in zip(writes, answer["items"], strict=True):
                status, fault = item[write.action]["status"], item[write.action].get("error")
                if status == 409:
                    conflicts.append(write)
                elif status == 400 and (bare := _without_own_fields(write)) != write:
                    again.append(bare)
                elif is_passing(status) and time.monotonic() + pause < deadline:
                    again.append(write)
                elif fault:
                    raise self._server.failure(status, fault)
            if not again:
                return conflicts
            time.sleep(pause)
            writes, lines, pause = again, b"".join(write.lines() for write in again), min(2 * pause, 0.5)


def _chunks(writes: Iterable[Write]) -> Iterator[tuple[list[Write], bytes]]:
    chunk: list[Write] = []
    lines = bytearray()
    for write in writes:
        chunk.append(write)
        lines += write.lines()
        if len(chunk) == REQUEST_DOCUMENTS or len(lines) >= REQUEST_BYTES:
            yield chunk, bytes(lines)
            chunk, lines = [], bytearray()
    if chunk:
        yield chunk, bytes(lines)


def _without_own_fields(write: Write) -> Write:
    """For an event with a value that the server cannot parse. Its raw bytes still hold everything."""
    kept = {name: value for name, value in (write.document or {}).items() if not name.startswith("event.")}
    return write._replace(document=kept or None)
