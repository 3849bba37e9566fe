"""The loop's consumer: it delivers each of the system's events exactly once, starting after the stored ones."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import closing

from adaptor.core.events import Cursor
from adaptor.errors import UnavailableError
from adaptor.targets.base import Backlog
from adaptor.targets.kafka.cluster import NO_EPOCH, KafkaCluster, Offsets, Partition
from adaptor.targets.kafka.confluent import ConfluentReader
from adaptor.targets.kafka.decoding import BatchDecoder
from adaptor.targets.kafka.failures import OffsetLostError
from adaptor.targets.kafka.lag import LagTracker, StallDetector
from adaptor.targets.kafka.positions import PartitionPosition, epoch_key, recreated_topic_note, validate_positions
from adaptor.targets.kafka.readers import KafkaPythonReader, PartitionReader, RecordBatch
from adaptor.targets.kafka.sample import unwrap_sample
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings

PROBE_SECONDS = 1.0

logger = logging.getLogger("adaptor")


class EventConsumer:
    """Reads the event topics, or the workers' sample topic, starting at a stored cursor.

    Call `read` repeatedly, and store `cursor` together with the events. `notes` collects messages about lost events,
    and the caller empties it. After UnavailableError, call `close`; the next `read` reconnects.
    """

    def __init__(self, settings: KafkaSettings, cluster: KafkaCluster, cursor: Cursor) -> None:
        self._settings, self._cluster = settings, cluster
        self._topics = (settings.workers.topic,) if settings.workers else settings.topics
        self._keys: list[str] = []
        self._reader_positions: Offsets = {}
        self._stalls, self._failing = StallDetector(), False
        self._reader: PartitionReader | None = None
        self._decoder = BatchDecoder(settings)
        self._probed_at = 0.0
        self._lag, self._workers_lag = LagTracker(), LagTracker()
        self.cursor = dict(cursor)
        self.notes: list[str] = []

    def read(self, max_records: int, seconds: float) -> list[RecordBatch]:
        """Returns up to `max_records` events, waiting at most `seconds` for the first.

        With workers, the batches have the keys and offsets of the system's own topics, not of the sample topic.
        """
        if self._reader is None or time.monotonic() - self._probed_at > PROBE_SECONDS:
            self.probe()
        reader = self._reader
        assert reader is not None
        try:
            batches, positions = reader.read(max_records, seconds), reader.positions()
            # The workers have decoded their sample already.
            batches = batches if self._settings.workers else self._decoder.decode(batches)
        except OffsetLostError:
            self.close()
            self.probe()
            return []
        except UnavailableError as error:
            if not self._failing:
                self._failing = True
                self._warn(f"Reading the events failed. {error}")
            raise
        if any(batch.epoch > self._position(batch.key).epoch for batch in batches):
            # A new leader wrote these records, and may have overwritten offsets that were already read.
            self.probe()
            if self._reader is not reader:
                return []
        # Nothing below can fail, so the cursor never passes an event that was not delivered.
        self._reader_positions = positions
        self._lag.record_positions(positions)
        self._failing = self._failing and bool(self._lag.backlog.events)
        batches = [fresh for batch in batches if (fresh := batch.from_offset(self.cursor[batch.key])).offsets]
        for batch in batches:
            self._set_position(batch.key, PartitionPosition(batch.offsets[-1] + 1, batch.epoch))
        if self._settings.workers:
            return [each for batch in batches for each in unwrap_sample(batch, self.cursor, self.notes)]
        return batches

    def probe(self) -> None:
        """Refreshes the partitions and the lag, and checks for lost events.

        This is also how an outage is detected, because a poll returns no error when the broker is gone.
        """
        began, workers = time.monotonic(), self._settings.workers
        found = self._cluster.partitions([*self._topics, *(self._settings.topics if workers else ())])
        partitions = [each for each in found if each.topic in self._topics]
        ends_at, all_ends = time.monotonic(), self._cluster.ends(found)
        ends, keys = {each.key: all_ends[each.key] for each in partitions}, [each.key for each in partitions]
        self._add_new_partitions(partitions, ends)
        stored = {key: self._position(key) for key in keys}
        validated, losses = validate_positions(self._cluster, partitions, stored, ends)
        self.notes += losses
        for key, position in validated.items():
            self._set_position(key, position)
        if self._reader is None or losses or keys != self._keys:
            self.close()
            self._keys = keys
            self._reader = open_reader(self._settings, {each: self.cursor[each.key] for each in partitions})
        else:
            self._note_stalls(partitions, ends)
        self._lag.record_ends(ends_at, ends)
        self._lag.record_positions(self.cursor)
        if workers:
            sources = [each for each in found if each.topic not in self._topics]
            self._workers_lag.record_ends(ends_at, {each.key: all_ends[each.key] for each in sources})
            self._workers_lag.record_positions(self._cluster.committed(workers.group_id, sources))
        # The pause counts from the probe's end, so that a slow network leaves time for reading.
        self._probed_at = time.monotonic()
        for lag in (self._lag, self._workers_lag):
            lag.record_probe_time(self._probed_at - began)

    def source_ends(self) -> Offsets:
        """Returns the end offsets of the system's own topics."""
        return self._cluster.ends(self._cluster.partitions(self._settings.topics))

    @property
    def behind(self) -> str | None:
        """The reason why the delivered events are out of date, or None if they are current."""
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
        self._lag.reset()
        if reader:
            reader.close()

    def _add_new_partitions(self, partitions: list[Partition], ends: Offsets) -> None:
        """Sets the starting offset of each partition that the cursor does not have yet."""
        if new := [each for each in partitions if each.key not in self.cursor]:
            labels = {key.rpartition(":")[0] for key in self.cursor}
            known = {label.partition("@")[0] for label in labels}
            start_offsets = self._cluster.start_offsets(new)
            recreated = {each.topic for each in new if each.key.rpartition(":")[0] not in labels} & known
            self.notes += map(recreated_topic_note, sorted(recreated))
            for each in new:
                # Skip a new topic's history, but read all of a partition that was added to a known topic.
                self.cursor[each.key] = (start_offsets if each.topic in known else ends)[each.key]

    def _position(self, key: str) -> PartitionPosition:
        return PartitionPosition(self.cursor[key], self.cursor.get(epoch_key(key), NO_EPOCH))

    def _set_position(self, key: str, position: PartitionPosition) -> None:
        self.cursor[key], self.cursor[epoch_key(key)] = position

    def _note_stalls(self, partitions: list[Partition], ends: Offsets) -> None:
        stalled = self._stalls.newly_stalled(self._reader_positions, ends)
        for each in partitions:
            if each.key in stalled:
                self._warn(
                    f"Reading stood still at offset {stalled[each.key]} in partition {each.number} of {each.topic}. "
                    "An open transaction does that, and so does a batch that cannot be decoded."
                )

    def _warn(self, note: str) -> None:
        """Also logs the note, because a run that is on hold records no second reason, and a bad batch persists."""
        self.notes.append(note)
        logger.warning("%s", note)


def open_reader(settings: KafkaSettings, starts: Mapping[Partition, int]) -> PartitionReader:
    with_metadata = settings.protocol == "plain" or settings.workers is not None
    return (ConfluentReader if settings.uses_confluent else KafkaPythonReader)(settings, starts, with_metadata)


def latest_batches(
    settings: KafkaSettings, cluster: KafkaCluster, partitions: list[Partition], seconds: float
) -> list[RecordBatch]:
    """Returns about the last 2,000 events, or as many of them as arrive within `seconds`."""
    start_offsets, ends = cluster.start_offsets(partitions), cluster.ends(partitions)
    starts = {each: max(start_offsets[each.key], ends[each.key] - 1 - 2000 // len(partitions)) for each in partitions}
    wanted, batches = sum(ends[each.key] - start for each, start in starts.items()), []
    with closing(open_reader(settings, starts)) as reader:
        deadline = time.monotonic() + seconds
        while wanted > 0 and time.monotonic() < deadline:
            found = reader.read(wanted, 0.2)
            wanted -= sum(len(batch.offsets) for batch in found)
            batches += found
    return batches


def all_bodies(settings: KafkaSettings, cluster: KafkaCluster, topic: str) -> Iterator[bytes]:
    """Yields every message up to the topic's current end. It compares positions, since compaction leaves gaps."""
    partitions = cluster.partitions([topic])
    start_offsets, ends = cluster.start_offsets(partitions), cluster.ends(partitions)
    with closing(open_reader(settings, {each: start_offsets[each.key] for each in partitions})) as reader:
        last_record_at = time.monotonic()
        while any(reader.positions().get(key, 0) < end for key, end in ends.items()):
            if time.monotonic() - last_record_at > TIMEOUT_SECONDS:
                raise UnavailableError(f"Kafka at {settings.address} does not deliver the messages of {topic}.")
            for batch in reader.read(1000, 0.2):
                yield from batch.bodies
                last_record_at = time.monotonic()
