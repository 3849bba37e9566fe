"""Reading given partitions from given offsets, with kafka-python or with confluent-kafka.

A reader joins no consumer group. The store keeps its offsets, and no pause between two reads, however
long, can cost it a partition.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import Any, Protocol

from kafka import KafkaConsumer, TopicPartition

from adaptor.client.connecting import connect
from adaptor.targets.kafka.cluster import NO_EPOCH, Offsets, Partition
from adaptor.targets.kafka.failures import close_quietly, explained, reading
from adaptor.targets.kafka.settings import KafkaSettings

FETCH_WAIT_MS = 50
FETCH_BYTES = 8 * 1024 * 1024


@dataclass(frozen=True, slots=True)
class RecordBatch:
    """Consecutive records of one partition, written under one leader."""

    key: str
    offsets: list[int]
    bodies: list[bytes]
    times: Sequence[int] = ()
    """In milliseconds. This and the headers are read only on request, since each costs time for every record."""
    headers: Sequence[Sequence[tuple[str, bytes]]] = ()
    epoch: int = NO_EPOCH

    def from_offset(self, offset: int) -> RecordBatch:
        rest = slice(bisect_left(self.offsets, offset), None)
        return RecordBatch(
            self.key, self.offsets[rest], self.bodies[rest], self.times[rest], self.headers[rest], self.epoch
        )


class PartitionReader(Protocol):
    def read(self, most: int, seconds: float) -> list[RecordBatch]:
        """Returns as soon as there is anything. It passes over no event: it raises, DisplacedError if one is gone."""

    def positions(self) -> Offsets:
        """Past what was read, and past any transaction markers after it."""

    def close(self) -> None: ...


def open_reader(settings: KafkaSettings, starts: Mapping[Partition, int]) -> PartitionReader:
    from adaptor.targets.kafka.confluent import ConfluentReader

    in_detail = settings.protocol == "plain" or settings.workers is not None
    return (ConfluentReader if settings.uses_confluent else PythonReader)(settings, starts, in_detail)


def consumer_options(settings: KafkaSettings) -> dict[str, Any]:
    return settings.for_kafka_python() | {
        "enable_auto_commit": False,
        # Any other policy moves on without a word.
        "auto_offset_reset": "none",
        "isolation_level": "read_committed",
        "allow_auto_create_topics": False,
        "fetch_max_wait_ms": FETCH_WAIT_MS,
        "fetch_max_bytes": FETCH_BYTES,
        "metrics_enabled": False,
    }


def chunks_of(key: str, records: Sequence[Any], in_detail: bool) -> list[RecordBatch]:
    chunks = []
    for epoch, run in groupby(records, attrgetter("leader_epoch")):
        own = list(run)
        offsets, bodies = [record.offset for record in own], [record.value or b"" for record in own]
        times, headers = ([r.timestamp for r in own], [r.headers for r in own]) if in_detail else ([], [])
        chunks.append(RecordBatch(key, offsets, bodies, times, headers, epoch))
    return chunks


class PythonReader:
    def __init__(self, settings: KafkaSettings, starts: Mapping[Partition, int], in_detail: bool) -> None:
        self._settings, self._in_detail = settings, in_detail
        self._keys = {TopicPartition(*partition[:2]): partition.key for partition in starts}
        with explained(settings):
            self._consumer = connect(KafkaConsumer, **consumer_options(settings))
            self._consumer.assign(list(self._keys))
            for place, offset in zip(self._keys, starts.values(), strict=True):
                self._consumer.seek(place, offset)

    def read(self, most: int, seconds: float) -> list[RecordBatch]:
        with reading(self._settings):
            found = self._consumer.poll(seconds * 1000, most)
        return [each for place in found for each in chunks_of(self._keys[place], found[place], self._in_detail)]

    def positions(self) -> Offsets:
        with reading(self._settings):
            found = {key: self._consumer.position(place, timeout_ms=0) for place, key in self._keys.items()}
        return {key: offset for key, offset in found.items() if offset is not None}

    def close(self) -> None:
        close_quietly(lambda: self._consumer.close(autocommit=False, timeout_ms=500), 1)
