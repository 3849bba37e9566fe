"""The system's events, each exactly once, from just after the stored ones."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import closing

from adaptor.core.events import Cursor
from adaptor.errors import UnavailableError
from adaptor.targets.base import Backlog
from adaptor.targets.kafka.cluster import NO_EPOCH, KafkaCluster, Offsets, Partition
from adaptor.targets.kafka.failures import DisplacedError
from adaptor.targets.kafka.lag import Lag, Stalls
from adaptor.targets.kafka.positions import PartitionPosition, checked, epoch_key, made_anew
from adaptor.targets.kafka.readers import PartitionReader, RecordBatch, open_reader
from adaptor.targets.kafka.sample import unwrapped
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings

PROBE_SECONDS = 1.0

logger = logging.getLogger("adaptor")


class EventConsumer:
    def __init__(self, settings: KafkaSettings, cluster: KafkaCluster, cursor: Cursor) -> None:
        self._settings, self._cluster = settings, cluster
        self._topics = (settings.workers.topic,) if settings.workers else settings.topics
        self._keys: list[str] = []
        self._positions: Offsets = {}
        self._stalls, self._failing = Stalls(), False
        self._reader: PartitionReader | None = None
        self._probed = 0.0
        self._lag, self._workers_lag = Lag(), Lag()
        self.cursor = dict(cursor)
        self.notes: list[str] = []

    def read(self, most: int, seconds: float) -> list[RecordBatch]:
        """With workers, the chunks speak of the system's own topics, not of the one that passed them on."""
        if self._reader is None or time.monotonic() - self._probed > PROBE_SECONDS:
            self.probe()
        reader = self._reader
        assert reader is not None
        try:
            chunks, positions = reader.read(most, seconds), reader.positions()
        except DisplacedError:
            self.close()
            self.probe()
            return []
        except UnavailableError as error:
            if not self._failing:
                self._failing = True
                self._warn(f"Reading the events failed. {error}")
            raise
        if any(chunk.epoch > self._mark(chunk.key).epoch for chunk in chunks):
            # A new leader wrote these, and perhaps others at offsets that were read already.
            self.probe()
            if self._reader is not reader:
                return []
        # Nothing below can fail, so the cursor never passes an event that was not delivered.
        self._positions = positions
        self._lag.reach(positions)
        self._failing = self._failing and bool(self._lag.backlog.events)
        chunks = [fresh for chunk in chunks if (fresh := chunk.from_offset(self.cursor[chunk.key])).offsets]
        for chunk in chunks:
            self._move(chunk.key, PartitionPosition(chunk.offsets[-1] + 1, chunk.epoch))
        if self._settings.workers:
            return [each for chunk in chunks for each in unwrapped(chunk, self.cursor, self.notes)]
        return chunks

    def probe(self) -> None:
        """A consumer hears nothing when its broker is gone, so this is also how an outage is noticed."""
        self._probed = time.monotonic()
        partitions = self._cluster.partitions(self._topics)
        ends, keys = self._cluster.ends(partitions), [each.key for each in partitions]
        self._take_up(partitions, ends)
        marks, losses = checked(self._cluster, partitions, {key: self._mark(key) for key in keys}, ends)
        self.notes += losses
        for key, mark in marks.items():
            self._move(key, mark)
        if self._reader is None or losses or keys != self._keys:
            self.close()
            self._keys = keys
            self._reader = open_reader(self._settings, {each: self.cursor[each.key] for each in partitions})
        else:
            self._note_stalls(partitions, ends)
        self._lag.mark(self._probed, ends)
        self._lag.reach(self.cursor)
        if workers := self._settings.workers:
            sources = self._cluster.partitions(self._settings.topics)
            self._workers_lag.mark(self._probed, self._cluster.ends(sources))
            self._workers_lag.reach(self._cluster.committed(workers.group_id, sources))

    def source_ends(self) -> Offsets:
        return self._cluster.ends(self._cluster.partitions(self._settings.topics))

    @property
    def behind(self) -> str | None:
        if self._lag.behind:
            return "it is catching up with the events in Kafka"
        if self._settings.workers and self._workers_lag.behind:
            return "the workers are behind, or none is running"
        return None

    @property
    def lag(self) -> dict[str, Backlog]:
        return {"loop": self._lag.backlog} | ({"workers": self._workers_lag.backlog} if self._settings.workers else {})

    def close(self) -> None:
        reader, self._reader = self._reader, None
        self._lag.lose_track()
        if reader:
            reader.close()

    def _take_up(self, partitions: list[Partition], ends: Offsets) -> None:
        """Gives the partitions that are new a place to start."""
        if new := [each for each in partitions if each.key not in self.cursor]:
            labels = {key.rpartition(":")[0] for key in self.cursor}
            known = {label.partition("@")[0] for label in labels}
            beginnings = self._cluster.beginnings(new)
            renewed = {each.topic for each in new if each.key.rpartition(":")[0] not in labels} & known
            self.notes += map(made_anew, sorted(renewed))
            for each in new:
                # A topic's past is none of the study's business, but all of a partition that is added later is.
                self.cursor[each.key] = (beginnings if each.topic in known else ends)[each.key]

    def _mark(self, key: str) -> PartitionPosition:
        return PartitionPosition(self.cursor[key], self.cursor.get(epoch_key(key), NO_EPOCH))

    def _move(self, key: str, mark: PartitionPosition) -> None:
        self.cursor[key], self.cursor[epoch_key(key)] = mark

    def _note_stalls(self, partitions: list[Partition], ends: Offsets) -> None:
        stalled = self._stalls.new(self._positions, ends)
        for each in partitions:
            if each.key in stalled:
                self._warn(
                    f"Reading stood still at offset {stalled[each.key]} in partition {each.number} of {each.topic}. "
                    "An open transaction does that, and so does a batch that cannot be decoded."
                )

    def _warn(self, note: str) -> None:
        """A run that is on hold already records no second reason, and a bad batch stays bad."""
        self.notes.append(note)
        logger.warning("%s", note)


def latest_chunks(
    settings: KafkaSettings, cluster: KafkaCluster, partitions: list[Partition], seconds: float
) -> list[RecordBatch]:
    """About the last 2,000 events, or those of them that come in time."""
    beginnings, ends = cluster.beginnings(partitions), cluster.ends(partitions)
    starts = {each: max(beginnings[each.key], ends[each.key] - 1 - 2000 // len(partitions)) for each in partitions}
    wanted, chunks = sum(ends[each.key] - start for each, start in starts.items()), []
    with closing(open_reader(settings, starts)) as reader:
        deadline = time.monotonic() + seconds
        while wanted > 0 and time.monotonic() < deadline:
            found = reader.read(wanted, 0.2)
            wanted -= sum(len(chunk.offsets) for chunk in found)
            chunks += found
    return chunks


def all_bodies(settings: KafkaSettings, cluster: KafkaCluster, topic: str) -> Iterator[bytes]:
    """Up to the topic's present end, or an error. Compaction leaves gaps, so the offsets do not say how many."""
    partitions = cluster.partitions([topic])
    beginnings, ends = cluster.beginnings(partitions), cluster.ends(partitions)
    with closing(open_reader(settings, {each: beginnings[each.key] for each in partitions})) as reader:
        heard = time.monotonic()
        while any(reader.positions().get(key, 0) < end for key, end in ends.items()):
            if time.monotonic() - heard > TIMEOUT_SECONDS:
                raise UnavailableError(f"Kafka at {settings.address} does not deliver the messages of {topic}.")
            for chunk in reader.read(1000, 0.2):
                yield from chunk.bodies
                heard = time.monotonic()
