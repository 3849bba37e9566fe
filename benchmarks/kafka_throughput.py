"""Events a second through the loop and SQLite, beside a bare kafka-python loop of poll and decode."""

from __future__ import annotations

import json
import statistics
import time

from kafka import KafkaConsumer, TopicPartition
from kafka_rig import SERVERS, open_trial, run, scratch_study, send_trips

EVENTS = 500_000
ROUNDS = 3
TARGETS = {"kafka-python": 0.7, "confluent": 2.0}


def bare(topic: str) -> float:
    began, read = time.perf_counter(), 0
    with KafkaConsumer(bootstrap_servers=SERVERS, auto_offset_reset="earliest") as consumer:
        consumer.assign([TopicPartition(topic, 0)])
        while read < EVENTS:
            for records in consumer.poll(1000).values():
                read += len([json.loads(record.value) for record in records])
        return EVENTS / (time.perf_counter() - began)


def measure(client: str) -> tuple[float, float]:
    with scratch_study() as study:
        send_trips(study["name"], open_trial(study), EVENTS)
        baseline, began = bare(study["name"]), time.perf_counter()
        result = run(study, client, events=EVENTS)
        rate = EVENTS / (time.perf_counter() - began)
        assert (result.events.accepted, len(result.trials), result.finished) == (EVENTS, 1, False)
        return rate, baseline


def main() -> None:
    for client, target in TARGETS.items():
        rounds = [measure(client) for _ in range(ROUNDS)]
        ratios = sorted(rate / baseline for rate, baseline in rounds)
        rate, baseline = (statistics.median(column) for column in zip(*rounds, strict=True))
        print(
            f"{client}: {rate:,.0f} events/s against {baseline:,.0f}; ratio {statistics.median(ratios):.2f} "
            f"({ratios[0]:.2f} to {ratios[-1]:.2f}), target at least {target}"
        )


if __name__ == "__main__":
    main()
