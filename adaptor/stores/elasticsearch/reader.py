"""Reading the committed documents and the archive."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from adaptor.errors import AdaptorError
from adaptor.stores.base import EventPage
from adaptor.stores.elasticsearch.documents import SOURCE_FIELDS, entry_id, page_of
from adaptor.stores.elasticsearch.head import Head
from adaptor.stores.elasticsearch.layout import Indices
from adaptor.stores.elasticsearch.server import NO_INDEX, Server

PAGE = 2000
_REFRESH_SECONDS = 3.0
_PIT_KEEP_ALIVE = "10m"


class DocumentReader:
    def __init__(self, server: Server, indices: Indices) -> None:
        self._server = server
        self._indices = indices

    def journal(self, head: Head, start: int) -> list[str]:
        ids = [entry_id(head.study, epoch, number) for epoch, span in head.spans("entries", start) for number in span]
        entries = []
        for first in range(0, len(ids), PAGE):
            for found in self._server.documents(self._indices.name("journal"), ids[first : first + PAGE]):
                if found is None:
                    raise self._data_loss_error("journal entries", head)
                entries.append(found["_source"]["entry"])
        return entries

    def events(self, head: Head, start: int) -> Iterator[EventPage]:
        search = {"size": PAGE, "sort": "position", "_source": SOURCE_FIELDS}
        for window in head.windows("events", start):
            for first in window[::PAGE]:
                yield page_of(self._search(head, first, min(first + PAGE, window.stop), search)["hits"]["hits"])

    def count(self, head: Head, start: int) -> tuple[int, int]:
        search = {"size": 0, "aggs": {"rejected": {"filter": {"term": {"rejected": True}}}}}
        answers = (self._search(head, window.start, window.stop, search) for window in head.windows("events", start))
        return max(head.events - start, 0), sum(each["aggregations"]["rejected"]["doc_count"] for each in answers)

    def archived(self, study: str) -> Iterator[EventPage]:
        index, request = self._indices.name("archive", study), self._server.request
        self._server.refresh(index)
        view = request("POST", f"/{index}/_pit", keep_alive=_PIT_KEEP_ALIVE, absent_on=NO_INDEX)
        if view is None:
            return
        pit = {"id": view["id"], "keep_alive": _PIT_KEEP_ALIVE}
        search = {"pit": pit, "size": PAGE, "sort": "_shard_doc", "_source": SOURCE_FIELDS, "track_total_hits": False}
        try:
            while hits := (answer := request("POST", "/_search", search, allow_partial_search_results=False))["hits"][
                "hits"
            ]:
                pit["id"], search["search_after"] = answer["pit_id"], hits[-1]["sort"]
                yield page_of(hits)
        finally:
            with suppress(AdaptorError):  # the point in time also expires by itself
                request("DELETE", "/_pit", {"id": pit["id"]}, seconds=1)

    def _search(self, head: Head, start: int, stop: int, search: dict[str, Any]) -> Any:
        """Searches the committed events. If fewer are visible than the head counts, refreshes the index and retries."""
        index = self._indices.name("events", head.study)
        search = search | {"query": head.committed("events", start, stop), "track_total_hits": True}
        pauses = [0.0, *[_REFRESH_SECONDS / 10] * 10]
        while True:
            path = f"/{index}/_search"
            answer = self._server.request("POST", path, search, absent_on=NO_INDEX, allow_partial_search_results=False)
            if answer and answer["hits"]["total"]["value"] == stop - start:
                return answer
            if not answer or not pauses:
                raise self._data_loss_error("events", head)
            time.sleep(pauses.pop(0))
            self._server.refresh(index)

    def _data_loss_error(self, what: str, head: Head) -> AdaptorError:
        return AdaptorError(f"Elasticsearch at {self._server.address} has lost {what} of '{head.study}'.")
