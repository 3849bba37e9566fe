"""When a study's events go to a new index."""

from __future__ import annotations

import math
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from adaptor.stores.elasticsearch.server import NO_INDEX, WRITE_SECONDS, ForbiddenError, RefusedError, Server
from adaptor.study.store import ElasticsearchSettings

CHECK_SECONDS = 60.0
"""How often a writer asks the server how large its index is."""
INDICES_PER_RETENTION = 4
"""Retention deletes whole indices, so each may span only this fraction of `keep_days`."""
SHORTEST_SPAN_SECONDS = 3600.0
"""So that a very short retention cannot use up the cluster's shards."""


class Summary(NamedTuple):
    events: int
    oldest: float
    newest: float
    """No event was stored before `oldest` or after `newest`. Both are 0 without events."""


class RolloverPolicy:
    def __init__(self, server: Server, settings: ElasticsearchSettings) -> None:
        self._server = server
        self.max_events = settings.rollover_events
        self._max_bytes = settings.rollover_gb * 1e9
        kept_seconds = (settings.keep_days or math.inf) * 86_400
        self._max_seconds = max(kept_seconds / INDICES_PER_RETENTION, SHORTEST_SPAN_SECONDS)
        self._next_check: dict[str, float] = {}

    def is_due(self, index: str, events: int, seconds: float) -> bool:
        """Whether a write should go to a new index, if `index` would otherwise hold `events` that span `seconds`."""
        return events > self.max_events or seconds > self._max_seconds or self._is_too_large(index)

    def _is_too_large(self, index: str) -> bool:
        if monotonic() < self._next_check.get(index, -math.inf):
            return False
        # Serverless Elasticsearch has no such statistics, and sizes its shards itself.
        with suppress(RefusedError, ForbiddenError):
            wanted = "_all.primaries.store.size_in_bytes"
            answer = self._server.request("GET", f"/{index}/_stats/store", seconds=WRITE_SECONDS, filter_path=wanted)
            if answer and answer["_all"]["primaries"]["store"]["size_in_bytes"] >= self._max_bytes:
                return True
        self._next_check[index] = monotonic() + CHECK_SECONDS
        return False


def summarize(server: Server, index: str) -> Summary:
    """Counts all that an index has acknowledged, and finds its range of times. A missing index is empty."""
    server.request("POST", f"/{index}/_refresh", absent_on=NO_INDEX)
    search = {
        "size": 0,
        "track_total_hits": True,
        "aggs": {end: {end: {"field": "@timestamp"}} for end in ("min", "max")},
    }
    answer = server.request("POST", f"/{index}/_search", search, absent_on=NO_INDEX, allow_partial_search_results=False)
    if not answer or answer["aggregations"]["max"]["value"] is None:
        return Summary(0, 0, 0)
    oldest, newest = (answer["aggregations"][end]["value"] for end in ("min", "max"))
    # A timestamp is rounded to the millisecond.
    return Summary(answer["hits"]["total"]["value"], (oldest - 0.5) / 1000, (newest + 0.5) / 1000)
