"""One member of the workers' consumer group."""

from __future__ import annotations

import hashlib
from contextlib import suppress

from kafka import KafkaConsumer, errors

from adaptor.client.connecting import connect
from adaptor.events import LARGEST_EVENT, Events
from adaptor.targets.kafka.cluster import Cluster
from adaptor.targets.kafka.failures import close_quietly, explained
from adaptor.targets.kafka.feed import ORIGIN_HEADER
from adaptor.targets.kafka.readers import Chunk, chunk_of, consumer_options
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings, Workers
from adaptor.targets.kafka.target import BATCH, events_of, wire_tags

# The time that a dead worker's partitions go unread.
SESSION_SECONDS = 10
# kafka-python throws away a join that ends between two polls, and starts another rebalance. So a worker that has
# nothing to do spends its time inside long polls, and commits only what has moved.
IDLE_SECONDS = 2


class Member:
    """After any UnavailableError, close it: a new member goes on from what was acknowledged."""

    def __init__(self, settings: KafkaSettings, workers: Workers) -> None:
        self._settings, self._workers = settings, workers
        self._cluster = Cluster(settings)
        self._consumer: KafkaConsumer | None = None
        self._keys: dict[tuple[str, int], str] = {}
        self._chunks: list[Chunk] = []
        self._committed: dict[object, int | None] = {}

    def join(self) -> None:
        partitions = self._cluster.require(self._settings.topics)
        self._cluster.ensure(self._workers.topic, {})
        self._cluster.begin_group(self._workers.group_id, partitions)
        with explained(self._settings):
            self._consumer = connect(
                KafkaConsumer,
                **consumer_options(self._settings),
                group_id=self._workers.group_id,
                session_timeout_ms=SESSION_SECONDS * 1000,
                heartbeat_interval_ms=1000,
                metadata_max_age_ms=SESSION_SECONDS * 1000,
            )
            self._consumer.subscribe(self._settings.topics)

    def read(self) -> Events:
        assert self._consumer is not None
        with explained(self._settings):
            found = self._consumer.poll(IDLE_SECONDS * 1000, BATCH)
        if found:
            self._keys = {each[:2]: each.key for each in self._cluster.partitions(self._settings.topics)}
        self._chunks = [chunk_of(self._keys[place], records, in_detail=True) for place, records in found.items()]
        events = events_of(self._chunks)
        events.tags = wire_tags(events, self._settings)
        return events

    def pass_on(self) -> int:
        """Sends the loop its part of what was last read, and only then acknowledges it all."""
        messages = [
            {
                "key": chunk.key.encode(),
                # The archive has all of an oversized event, and this much is enough for the loop to reject it.
                "value": body[: LARGEST_EVENT + 1],
                "timestamp_ms": max(stamp, 0),
                "headers": [(ORIGIN_HEADER, origin)],
            }
            for chunk in self._chunks
            for offset, body, stamp in zip(chunk.offsets, chunk.bodies, chunk.times, strict=True)
            if is_sampled(origin := f"{chunk.key}:{offset}".encode(), self._workers.fraction)
        ]
        self._cluster.publish(self._workers.topic, messages)
        assert self._consumer is not None
        # In a rebalance, the partitions' next reader does these events again, which does no harm.
        with explained(self._settings), suppress(errors.CommitFailedError, errors.RebalanceInProgressError):
            positions = {place: self._consumer.position(place, timeout_ms=0) for place in self._consumer.assignment()}
            if any(at not in (None, self._committed.get(place)) for place, at in positions.items()):
                self._consumer.commit(timeout_ms=TIMEOUT_SECONDS * 1000)
                self._committed = positions
        return len(messages)

    def close(self) -> None:
        self._cluster.close()
        if consumer := self._consumer:
            close_quietly(lambda: consumer.close(autocommit=False, timeout_ms=2000), 3)


def is_sampled(origin: bytes, fraction: float) -> bool:
    """By where the event stands, not by what it says: the sample is fair, and every worker draws the same."""
    return int.from_bytes(hashlib.blake2b(origin, digest_size=6).digest()) < fraction * 2**48
