"""What the Kafka benchmarks share: a study with an open trial, and events that count for it.

They need `make services`.
"""

from __future__ import annotations

import json
import random
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from confluent_kafka import Producer
from kafka import KafkaAdminClient, KafkaConsumer

import adaptor

SERVERS = "127.0.0.1:19092"


@contextmanager
def scratch_study(**tables: Any) -> Iterator[dict[str, Any]]:
    name = f"benchmark-{uuid.uuid4().hex[:8]}"
    with tempfile.TemporaryDirectory() as folder, closing(KafkaAdminClient(bootstrap_servers=SERVERS)) as admin:
        admin.create_topics({name: {"num_partitions": 1}}, wait_for_metadata=True)
        try:
            yield {
                "name": name,
                "parameters": {"x": {"type": "float", "low": 0, "high": 1, "baseline": 1}},
                "objective": {"metric": "overhead", "transform": "log"},
                "guardrails": [{"metric": "complaint", "limit": 0.12}],
                "search": {"strategy": "list", "configurations": [{"x": 0}]},
                "sampling": {"samples": 10**8},
                "rollout": {"steps": [0.5]},
                "target": {"type": "kafka", "servers": SERVERS, "topics": [name], "commands": f"{name}-commands"},
                "store": {"path": str(Path(folder, "adaptor.db"))},
            } | tables
        finally:
            admin.delete_topics([name, f"{name}-commands"], raise_errors=False)


def run(study: dict[str, Any], client: str, **limits: float) -> adaptor.Result:
    return adaptor.run(adaptor.Study.model_validate(for_run(study, client, **limits)))


def for_run(study: dict[str, Any], client: str, **limits: float) -> dict[str, Any]:
    return study | {"target": study["target"] | {"client": client}, "limits": limits}


def open_trial(study: dict[str, Any]) -> list[str]:
    """Starts the trial and leaves it open. Returns the tags of its arms."""
    options = {"bootstrap_servers": SERVERS, "auto_offset_reset": "earliest", "consumer_timeout_ms": 2000}
    trial = None
    # On a busy machine the first run can end before its trial has reached the topic.
    while trial is None:
        run(study, "auto", seconds=2)
        with KafkaConsumer(study["target"]["commands"], **options) as consumer:
            trial = next((found for record in consumer if (found := json.loads(record.value)["trial"])), None)
    return [trial[arm]["tag"] for arm in ("control", "candidate")]


def trip(number: int, tag: str, noise: random.Random, complaints: float = 0.05) -> bytes:
    overhead, complaint = 1 + noise.lognormvariate(-0.3, 0.7), noise.random() < complaints
    return json.dumps({"tick": number, "overhead": overhead, "complaint": complaint, "adaptor_tag": tag}).encode()


def send_trips(topic: str, tags: list[str], count: int) -> None:
    noise, producer = random.Random(0), Producer({"bootstrap.servers": SERVERS, "linger.ms": 50})
    trips = [trip(number, noise.choice(tags), noise) for number in range(min(count, 100_000))]
    for number in range(count):
        producer.produce(topic, trips[number % len(trips)])
        if number % 50_000 == 0:
            producer.flush()
    producer.flush()
