"""From the event that breaks a guardrail to the directive that withdraws its trial, at 1,000 events a second.

The time runs from the system's handing the event to its producer until a consumer of the commands topic has the
withdrawal. The baseline is the same way through Kafka with nothing between: a process that echoes every 50th event.
"""

from __future__ import annotations

import json
import random
import subprocess
import sys
import time
from contextlib import closing
from typing import Any

import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition
from kafka import KafkaAdminClient
from kafka_rig import SERVERS, for_run, scratch_study, trip

from adaptor import Study
from adaptor.stores import open_store

TRIALS = 300
RATE = 1000
RUN = "import json, sys, adaptor; adaptor.run(adaptor.Study.model_validate(json.loads(sys.argv[1])))"
ECHO = """
import sys, kafka
producer = kafka.KafkaProducer(bootstrap_servers=sys.argv[1])
consumer = kafka.KafkaConsumer(bootstrap_servers=sys.argv[1], auto_offset_reset="earliest", fetch_max_wait_ms=50)
consumer.assign([kafka.TopicPartition(sys.argv[2], 0)])
while True:
    for records in consumer.poll(200, 4000).values():
        for offset in [record.offset for record in records if record.offset % 50 == 0]:
            producer.send(sys.argv[3], b'{"trial": null, "echo": %d}' % offset).get()
"""


def serve(study: dict[str, Any], program: list[str], seconds: float) -> tuple[list[float], list[tuple[float, Any]]]:
    """When each event was sent, and each command with the time that it came."""
    commands = study["target"]["commands"]
    with closing(KafkaAdminClient(bootstrap_servers=SERVERS)) as admin:
        admin.create_topics([commands], wait_for_metadata=True)
    producer = Producer({"bootstrap.servers": SERVERS, "linger.ms": 0, "socket.nagle.disable": True})
    consumer = Consumer({"bootstrap.servers": SERVERS, "group.id": "unused", "enable.auto.commit": False})
    consumer.assign([TopicPartition(commands, 0, 0)])
    sent: list[float] = []
    heard: list[tuple[float, Any]] = []
    noise, began = random.Random(0), time.perf_counter()
    with subprocess.Popen([sys.executable, "-c", *program]) as process:
        while process.poll() is None and time.perf_counter() < began + seconds:
            if (message := consumer.poll(0.0005)) and (value := message.value()):
                heard.append((time.perf_counter(), json.loads(value)))
            trial = heard[-1][1]["trial"] if heard else None
            while len(sent) < (time.perf_counter() - began) * RATE:
                arm = noise.choice(["control", "candidate"]) if trial else None
                event = trip(len(sent), trial[arm]["tag"] if trial else "idle", noise, 0.4 * (arm == "candidate"))
                sent.append(time.perf_counter())
                producer.produce(study["name"], event)
        process.terminate()
    producer.flush()
    consumer.close()
    return sent, heard


def reactions(client: str) -> list[float]:
    search = {"strategy": "list", "configurations": [{"x": number / 1000} for number in range(TRIALS)]}
    with scratch_study(search=search, sampling={"samples": 5000}) as study:
        sent, heard = serve(study, [RUN, json.dumps(for_run(study, client))], seconds=300)
        with closing(open_store(Study.model_validate(study))) as store:
            entries = [json.loads(entry) for entry in store.journal(study["name"])]
            bodies = [body for page in store.events(study["name"]) for body in page.events.bodies]
    return [
        next(moment for moment, directive in heard if directive["revision"] > number)
        - sent[json.loads(bodies[entry["at"]["position"] - 1])["tick"]]
        for number, entry in enumerate(entries)
        if entry.get("status") == "aborted"
    ]


def echoes() -> list[float]:
    with scratch_study() as study:
        sent, heard = serve(study, [ECHO, SERVERS, study["name"], study["target"]["commands"]], seconds=20)
    return [moment - sent[echo["echo"]] for moment, echo in heard if echo["echo"] > 5 * RATE]


def main() -> None:
    baseline = float(np.percentile(echoes(), 99)) * 1000
    print(f"a bare echo: 99th percentile {baseline:.0f} ms")
    for client in ("kafka-python", "confluent"):
        times = np.array(reactions(client)) * 1000
        median, tail = np.percentile(times, [50, 99])
        print(
            f"{client}: {len(times)} aborts, median {median:.0f} ms, 99th percentile {tail:.0f} ms "
            f"({tail / baseline:.1f} times the echo's), longest {times.max():.0f} ms; target under 250 ms"
        )


if __name__ == "__main__":
    main()
