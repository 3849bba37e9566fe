"""Avro events a second through the loop and SQLite, beside a bare loop of confluent-kafka and fastavro.

It needs `make services`, and starts a Schema Registry of its own.
"""

from __future__ import annotations

import json
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from io import BytesIO
from pathlib import Path

import fastavro
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import SerializationContext
from kafka_rig import SERVERS, open_trial, run, scratch_study, trip

sys.path.append(str(Path(__file__).resolve().parents[1]))

from scripts.services import free_ports
from scripts.services.schema_registry import SchemaRegistry

EVENTS = 500_000
BATCH = 4000
ROUNDS = 5
TARGET = 0.8
FIELDS = {"tick": "long", "overhead": "double", "complaint": "boolean", "adaptor_tag": "string"}
SCHEMA = {"type": "record", "name": "Trip", "fields": [{"name": name, "type": kind} for name, kind in FIELDS.items()]}


def send_trips(url: str, topic: str, tags: list[str]) -> None:
    noise, producer = random.Random(0), Producer({"bootstrap.servers": SERVERS, "linger.ms": 50})
    serialize = AvroSerializer(SchemaRegistryClient({"url": url}), json.dumps(SCHEMA))
    context = SerializationContext(topic, "value")
    trips = [serialize(json.loads(trip(number, noise.choice(tags), noise)), context) for number in range(100_000)]
    for number in range(EVENTS):
        producer.produce(topic, trips[number % len(trips)])
        if number % 50_000 == 0:
            producer.flush()
    producer.flush()


def bare(topic: str) -> None:
    schema, read = fastavro.parse_schema(SCHEMA), 0
    # With the default backoff, the consumer would idle for a second whenever its queue is full.
    with closing(Consumer({"bootstrap.servers": SERVERS, "group.id": topic, "fetch.queue.backoff.ms": 10})) as consumer:
        consumer.assign([TopicPartition(topic, 0, 0)])
        while read < EVENTS:
            messages = consumer.consume(min(BATCH, EVENTS - read), 1)
            read += len([fastavro.schemaless_reader(BytesIO(each.value()[5:]), schema) for each in messages])


def rates(work: Callable[[], None]) -> tuple[float, float]:
    """Events a second by the clock, and by this process's CPU time."""
    began, used = time.perf_counter(), time.process_time()
    work()
    return EVENTS / (time.perf_counter() - began), EVENTS / (time.process_time() - used)


def measure(url: str) -> tuple[tuple[float, float], tuple[float, float]]:
    with scratch_study() as study:
        study["target"]["schema_registry"] = {"url": url}
        send_trips(url, study["name"], open_trial(study))

        def ingest() -> None:
            result = run(study, "confluent", events=EVENTS)
            assert (result.events.accepted, len(result.trials), result.finished) == (EVENTS, 1, False)

        baseline = rates(lambda: bare(study["name"]))
        return rates(ingest), baseline


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        registry = SchemaRegistry(Path(folder), free_ports(1), short_lived=True)
        try:
            registry.start()
            rounds = [measure(registry.url) for _ in range(ROUNDS)]
        finally:
            registry.stop()
    for index, clock in enumerate((f"by the clock (target at least {TARGET})", "by CPU time")):
        pairs = [(own[index], baseline[index]) for own, baseline in rounds]
        ratios = sorted(rate / baseline for rate, baseline in pairs)
        rate, baseline = (statistics.median(column) for column in zip(*pairs, strict=True))
        print(
            f"{clock}: {rate:,.0f} events/s against {baseline:,.0f}; ratio {statistics.median(ratios):.2f} "
            f"({ratios[0]:.2f} to {ratios[-1]:.2f})"
        )


if __name__ == "__main__":
    main()
