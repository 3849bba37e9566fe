"""Reading given partitions from given offsets, with kafka-python or with confluent-kafka.

A reader joins no consumer group. The store keeps its offsets, and no pause between two reads, however
long, can cost it a partition.
"""

from __future__ import annotations

import logging
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Protocol

from kafka import KafkaConsumer, TopicPartition

from adaptor.client.connecting import connect
from adaptor.errors import AdaptorError
from adaptor.targets.kafka.cluster import Offsets, Partition
from adaptor.targets.kafka.failures import close_quietly, explained
from adaptor.targets.kafka.settings import KafkaSettings

FETCH_WAIT_MS = 50
FETCH_BYTES = 8 * 1024 * 1024


@dataclass(frozen=True, slots=True)
class Chunk:
    """Consecutive records of one partition."""

    key: str
    offsets: list[int]
    bodies: list[bytes]
    times: Sequence[int] = ()
    """In milliseconds. This and the headers are read only on request, since each costs time for every record."""
    headers: Sequence[Sequence[tuple[str, bytes]]] = ()

    def from_offset(self, offset: int) -> Chunk:
        first = bisect_left(self.offsets, offset)
        return Chunk(self.key, self.offsets[first:], self.bodies[first:], self.times[first:], self.headers[first:])


class Reader(Protocol):
    def read(self, most: int, seconds: float) -> list[Chunk]:
        """Returns as soon as there is anything."""

    def positions(self) -> Offsets:
        """Past what was read, and past any transaction markers after it."""

    def close(self) -> None: ...


def open_reader(settings: KafkaSettings, starts: Mapping[Partition, int]) -> Reader:
    in_detail = settings.protocol == "plain" or settings.workers is not None
    return (ConfluentReader if settings.uses_confluent else PythonReader)(settings, starts, in_detail)


def consumer_options(settings: KafkaSettings) -> dict[str, Any]:
    return settings.for_kafka_python() | {
        "enable_auto_commit": False,
        "auto_offset_reset": "earliest",
        "isolation_level": "read_committed",
        "allow_auto_create_topics": False,
        "fetch_max_wait_ms": FETCH_WAIT_MS,
        "fetch_max_bytes": FETCH_BYTES,
        "metrics_enabled": False,
    }


def chunk_of(key: str, records: Sequence[Any], in_detail: bool) -> Chunk:
    offsets, bodies = [record.offset for record in records], [record.value or b"" for record in records]
    if not in_detail:
        return Chunk(key, offsets, bodies)
    return Chunk(key, offsets, bodies, [r.timestamp for r in records], [r.headers for r in records])


class PythonReader:
    def __init__(self, settings: KafkaSettings, starts: Mapping[Partition, int], in_detail: bool) -> None:
        self._settings, self._in_detail = settings, in_detail
        self._keys = {TopicPartition(*partition[:2]): partition.key for partition in starts}
        with explained(settings):
            self._consumer = connect(KafkaConsumer, **consumer_options(settings))
            self._consumer.assign(list(self._keys))
            for place, offset in zip(self._keys, starts.values(), strict=True):
                self._consumer.seek(place, offset)

    def read(self, most: int, seconds: float) -> list[Chunk]:
        with explained(self._settings):
            found = self._consumer.poll(seconds * 1000, most)
        return [chunk_of(self._keys[place], records, self._in_detail) for place, records in found.items()]

    def positions(self) -> Offsets:
        with explained(self._settings):
            found = {key: self._consumer.position(place, timeout_ms=0) for place, key in self._keys.items()}
        return {key: offset for key, offset in found.items() if offset is not None}

    def close(self) -> None:
        close_quietly(lambda: self._consumer.close(autocommit=False, timeout_ms=500), 1)


class ConfluentReader:
    def __init__(self, settings: KafkaSettings, starts: Mapping[Partition, int], in_detail: bool) -> None:
        import confluent_kafka

        self._in_detail = in_detail
        self._message: Any = confluent_kafka.Message
        self._keys = {partition[:2]: partition.key for partition in starts}
        self._positions = {partition.key: offset for partition, offset in starts.items()}
        quiet = logging.getLogger("kafka.librdkafka")
        options = settings.for_confluent() | {
            "group.id": "adaptor",  # required, though never joined
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
            "check.crcs": True,
            "fetch.wait.max.ms": FETCH_WAIT_MS,
            "fetch.max.bytes": FETCH_BYTES,
            "fetch.queue.backoff.ms": 10,
            "queued.min.messages": 50_000,
            "queued.max.messages.kbytes": 2 * FETCH_BYTES // 1024,
            "logger": quiet,
        }
        try:
            self._consumer = confluent_kafka.Consumer(options)
            self._consumer.assign([confluent_kafka.TopicPartition(*each[:2], at) for each, at in starts.items()])
        except confluent_kafka.KafkaException as error:
            raise AdaptorError(f"confluent-kafka cannot start: {error}") from None

    def read(self, most: int, seconds: float) -> list[Chunk]:
        # Asked for many with a time-out, it would wait to have them all.
        messages: list[Any] = self._consumer.consume(most, 0) or self._consumer.consume(1, seconds)
        kind, chunks, done = self._message, [], 0
        # Not the errors themselves, which raise when they are compared with None.
        codes = [None if error is None else error.code() for error in map(kind.error, messages)]
        runs = zip(map(kind.topic, messages), map(kind.partition, messages), codes, strict=True)
        for (topic, number, _), run in groupby(runs):
            own = messages[done : done + len(list(run))]
            done += len(own)
            if (error := own[0].error()) is None:
                chunks.append(self._chunk(self._keys[topic, number], own))
                self._positions[chunks[-1].key] = chunks[-1].offsets[-1] + 1
            elif error.code() == error._PARTITION_EOF:
                self._positions[self._keys[topic, number]] = own[-1].offset()
            elif error.fatal() or error.code() in (error.TOPIC_AUTHORIZATION_FAILED, error._BAD_MSG):
                raise AdaptorError(f"Reading {topic} failed: {error.str()}")
        return chunks

    def positions(self) -> Offsets:
        return self._positions

    def close(self) -> None:
        close_quietly(self._consumer.close, 2)

    def _chunk(self, key: str, messages: list[Any]) -> Chunk:
        offsets, bodies = list(map(self._message.offset, messages)), [each.value() or b"" for each in messages]
        if not self._in_detail:
            return Chunk(key, offsets, bodies)
        times = [each.timestamp()[1] for each in messages]
        return Chunk(key, offsets, bodies, times, [each.headers() or () for each in messages])
