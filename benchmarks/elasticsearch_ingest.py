"""Events a second through the Elasticsearch store's `append`, beside a bare `streaming_bulk` of the same events.

Needs a server: run `make services` first. The two sides take turns, batch by batch, so that other load slows both.
Exits with 1 if the ratio is under the target.
"""

from __future__ import annotations

import argparse
import json
import random
import sys
import time
from contextlib import closing
from uuid import uuid4

from elasticsearch import Elasticsearch
from elasticsearch.helpers import streaming_bulk

from adaptor import Study
from adaptor.core.directive import TagMeaning
from adaptor.core.events import Events
from adaptor.stores import open_store
from adaptor.stores.base import Checkpoint, Store

TARGET = 0.8
PARTITIONS = 3
CONFIGURATION = {
    "route_randomization": 0.2,
    "exploration": 0.1,
    "static_weight": 1.0,
    "dynamic_weight": 1.0,
    "exploration_weight": 10,
    "data_freshness": 400,
    "reroute_ticks": 60,
}
SOURCES = {
    "3.1.control": TagMeaning("control", CONFIGURATION, 3, 1),
    "3.1.candidate": TagMeaning("candidate", CONFIGURATION | {"exploration": 0.02}, 3, 1),
}


def trip(draw: random.Random, number: int) -> dict[str, object]:
    return {
        "tick": number // 3,
        "overhead": 1 + draw.lognormvariate(0, 0.7),
        "complaint": draw.random() < 0.1,
        "car": f"car-{draw.randrange(750)}",
        "regular_cars": 500,
        "smart_cars": 250,
    }


def time_bare(client: Elasticsearch, index: str, trips: list[dict[str, object]]) -> float:
    """As little as can be asked: events that are decoded already, the server's own ids, and a dynamic mapping."""
    started = time.perf_counter()
    written = sum(done for done, _ in streaming_bulk(client, trips, index=index))
    assert written == len(trips)
    return time.perf_counter() - started


def time_store(store: Store, first: int, trips: list[dict[str, object]], draw: random.Random) -> float:
    origins = [
        f"crowd-nav-trips:{place % PARTITIONS}:{place // PARTITIONS}" for place in range(first, first + len(trips))
    ]
    events = Events([json.dumps(each).encode() for each in trips], draw.choices(list(SOURCES), k=len(trips)), origins)
    cursor = {f"crowd-nav-trips:{partition}": (first + len(trips)) // PARTITIONS for partition in range(PARTITIONS)}
    checkpoint = Checkpoint(time.time(), first, events, [None] * len(trips), 0, [], cursor, SOURCES)
    started = time.perf_counter()
    store.append("ingest", checkpoint)
    return time.perf_counter() - started


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", default="http://127.0.0.1:19200")
    parser.add_argument("--batch", type=int, default=4000, help="events a batch")
    parser.add_argument("--batches", type=int, default=50)
    parser.add_argument("--warmup", type=int, default=20, help="batches that are not timed, while the JVM compiles")
    options = parser.parse_args()
    prefix, draw = f"benchmark-{uuid4().hex[:8]}", random.Random(0)
    study = Study.model_validate(
        {
            "name": "ingest",
            "parameters": {"exploration": {"type": "float", "low": 0, "high": 0.3, "baseline": 0.1}},
            "objective": {"metric": "overhead"},
            "store": {"type": "elasticsearch", "url": options.url, "prefix": prefix},
        }
    )
    bare, stored = [], []
    with closing(open_store(study)) as store, Elasticsearch(options.url, request_timeout=60) as client:
        try:
            with store.claim("ingest"):
                for first in range(0, (options.warmup + options.batches) * options.batch, options.batch):
                    trips = [trip(draw, number) for number in range(first, first + options.batch)]
                    bare.append(time_bare(client, f"{prefix}-bare", trips))
                    stored.append(time_store(store, first, trips, draw))
            assert store.count("ingest") == (len(stored) * options.batch, 0)
        finally:
            for index in client.indices.get(index=f"{prefix}-*"):
                client.indices.delete(index=index)
    events = options.batches * options.batch
    bare_rate, store_rate = (events / sum(seconds[options.warmup :]) for seconds in (bare, stored))
    print(f"streaming_bulk {bare_rate:9,.0f} events/s")
    print(f"append         {store_rate:9,.0f} events/s")
    print(f"ratio          {store_rate / bare_rate:9.2f} (target {TARGET}; {events:,} events a side)")
    return int(store_rate / bare_rate < TARGET)


if __name__ == "__main__":
    sys.exit(main())
