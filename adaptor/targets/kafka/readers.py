"""Partition readers, which read given partitions from given offsets: the interface, and the kafka-python reader.

A reader joins no consumer group. The store keeps its offsets, so no pause between reads can cost it a partition.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import Any, Protocol

from kafka import KafkaConsumer

from adaptor.client.connecting import connect_to_any
from adaptor.targets.kafka.cluster import NO_EPOCH, Offsets, Partition
from adaptor.targets.kafka.failures import close_quietly, translating_errors, translating_poll_errors
from adaptor.targets.kafka.settings import KafkaSettings
from adaptor.targets.schema_registry.framing import schema_header

FETCH_WAIT_MS = 50
FETCH_BYTES = 8 * 1024 * 1024


@dataclass(frozen=True, slots=True)
class RecordBatch:
    """Consecutive records of one partition, written under one leader."""

    key: str
    offsets: list[int]
    bodies: list[bytes]
    times: Sequence[int] = ()
    """In milliseconds since 1970. Times and headers are read only on request, since they cost time for every record."""
    headers: Sequence[Sequence[tuple[str, bytes]]] = ()
    epoch: int = NO_EPOCH
    records: Sequence[dict[str, Any]] = ()
    """The parsed bodies, if decoding them from a schema has left those."""

    def from_offset(self, offset: int) -> RecordBatch:
        rest = slice(bisect_left(self.offsets, offset), None)
        if not rest.start:
            return self
        columns = self.offsets[rest], self.bodies[rest], self.times[rest], self.headers[rest]
        return RecordBatch(self.key, *columns, self.epoch, self.records[rest])


class PartitionReader(Protocol):
    def read(self, max_records: int, seconds: float) -> list[RecordBatch]:
        """Returns as soon as any record is ready. It never skips a record: it raises OffsetLostError if one is gone."""

    def positions(self) -> Offsets:
        """Returns the offsets after the records that were read, and after any transaction markers that follow them."""

    def close(self) -> None: ...


def consumer_options(settings: KafkaSettings) -> dict[str, Any]:
    return settings.for_kafka_python() | {
        "enable_auto_commit": False,
        # Any other policy would skip events silently.
        "auto_offset_reset": "none",
        "isolation_level": "read_committed",
        "allow_auto_create_topics": False,
        "fetch_max_wait_ms": FETCH_WAIT_MS,
        "fetch_max_bytes": FETCH_BYTES,
        "metrics_enabled": False,
    }


def batches_of(key: str, records: Sequence[Any], with_metadata: bool) -> list[RecordBatch]:
    batches = []
    for epoch, run in groupby(records, attrgetter("leader_epoch")):
        own = list(run)
        offsets, bodies = [record.offset for record in own], [record.value or b"" for record in own]
        times = [record.timestamp for record in own] if with_metadata else []
        headers = [record.headers for record in own] if with_metadata or schema_header(own[0].headers) else []
        batches.append(RecordBatch(key, offsets, bodies, times, headers, epoch))
    return batches


class KafkaPythonReader:
    def __init__(self, settings: KafkaSettings, starts: Mapping[Partition, int], with_metadata: bool) -> None:
        self._settings, self._with_metadata = settings, with_metadata or settings.schema_registry is not None
        self._keys = {partition.topic_partition: partition.key for partition in starts}
        with translating_errors(settings):
            self._consumer = connect_to_any(KafkaConsumer, **consumer_options(settings))
            self._consumer.assign(list(self._keys))
            for topic_partition, offset in zip(self._keys, starts.values(), strict=True):
                self._consumer.seek(topic_partition, offset)

    def read(self, max_records: int, seconds: float) -> list[RecordBatch]:
        with translating_poll_errors(self._settings):
            found = self._consumer.poll(seconds * 1000, max_records)
        return [batch for each in found for batch in batches_of(self._keys[each], found[each], self._with_metadata)]

    def positions(self) -> Offsets:
        with translating_poll_errors(self._settings):
            found = {key: self._consumer.position(each, timeout_ms=0) for each, key in self._keys.items()}
        return {key: offset for key, offset in found.items() if offset is not None}

    def close(self) -> None:
        close_quietly(lambda: self._consumer.close(autocommit=False, timeout_ms=500), 1)
