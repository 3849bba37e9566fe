"""The system's events, each exactly once, from just after the stored ones."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import closing

from adaptor.errors import UnavailableError
from adaptor.events import Cursor
from adaptor.targets.base import Backlog
from adaptor.targets.kafka.cluster import Cluster, Offsets, Partition
from adaptor.targets.kafka.lag import Lag
from adaptor.targets.kafka.readers import Chunk, Reader, open_reader
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings
from adaptor.words import counted

PROBE_SECONDS = 1.0
ORIGIN_HEADER = "adaptor-origin"


class Feed:
    def __init__(self, settings: KafkaSettings, cluster: Cluster, cursor: Cursor) -> None:
        self._settings, self._cluster = settings, cluster
        self._topics = (settings.workers.topic,) if settings.workers else settings.topics
        self._partitions: list[Partition] = []
        self._reader: Reader | None = None
        self._probed = 0.0
        self._lag, self._workers_lag = Lag(), Lag()
        self.cursor = dict(cursor)
        self.notes: list[str] = []

    def read(self, most: int, seconds: float) -> list[Chunk]:
        """With workers, the chunks speak of the system's own topics, not of the one that passed them on."""
        if self._reader is None or time.monotonic() - self._probed > PROBE_SECONDS:
            self.probe()
        assert self._reader is not None
        chunks = self._reader.read(most, seconds)
        positions = self._reader.positions()
        # Nothing below can fail, so the cursor never passes an event that was not delivered.
        self._lag.reach(positions)
        # A reader whose topic is made anew starts over under the old name, until the next probe sees the new one.
        chunks = [fresh for chunk in chunks if (fresh := chunk.from_offset(self.cursor[chunk.key])).offsets]
        for chunk in chunks:
            self.cursor[chunk.key] = chunk.offsets[-1] + 1
        return [each for chunk in chunks for each in self._unwrapped(chunk)] if self._settings.workers else chunks

    def probe(self) -> None:
        """A consumer hears nothing when its broker is gone, so this is also how an outage is noticed."""
        self._probed = time.monotonic()
        partitions = self._cluster.partitions(self._topics)
        ends = self._cluster.ends(partitions)
        self._go_back_to(ends, partitions)
        if self._reader is None or partitions != self._partitions:
            self._reopen(partitions, ends)
        self._note_losses(self._cluster.beginnings(partitions))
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

    def _reopen(self, partitions: list[Partition], ends: Offsets) -> None:
        self.close()
        known = {key.rpartition(":")[0].partition("@")[0] for key in self.cursor}
        beginnings = self._cluster.beginnings(partitions)
        for partition in partitions:
            # A topic's past is none of the study's business, but all of a partition that is added later is.
            self.cursor.setdefault(partition.key, (beginnings if partition.topic in known else ends)[partition.key])
        self._partitions = partitions
        self._reader = open_reader(self._settings, {each: self.cursor[each.key] for each in partitions})

    def _go_back_to(self, ends: Offsets, partitions: list[Partition]) -> None:
        """A partition that has lost its tail gives offsets out again, and their events would pass for repeats."""
        shrunk = [each for each in partitions if self.cursor.get(each.key, 0) > ends[each.key]]
        # Unless the ends are those of a topic that was made anew just now.
        if shrunk and self._cluster.partitions(self._topics) == partitions:
            self.close()
            for topic, number, key in shrunk:
                self.notes.append(
                    f"Partition {number} of {topic} went back from offset {self.cursor[key]} to {ends[key]}. "
                    "Events that it took just before may be missing."
                )
                self.cursor[key] = ends[key]

    def _note_losses(self, beginnings: Offsets) -> None:
        for partition in self._partitions:
            key, where = partition.key, f"partition {partition.number} of {partition.topic}"
            if (gone := beginnings[key] - self.cursor[key]) > 0:
                self.notes.append(f"Kafka deleted up to {counted(gone, 'event')} in {where} before they were read.")
                self.cursor[key] = beginnings[key]

    def _unwrapped(self, chunk: Chunk) -> Iterator[Chunk]:
        """A worker that dies passes some events on twice, but each partition's always in order."""
        for offset, body, stamp, headers in zip(chunk.offsets, chunk.bodies, chunk.times, chunk.headers, strict=True):
            origin = (dict(headers).get(ORIGIN_HEADER) or b"").decode(errors="replace")
            key, _, place = origin.rpartition(":")
            if not (key and place.isascii() and place.isdigit()):
                yield Chunk(chunk.key, [offset], [body], [stamp])
            elif int(place) >= self.cursor.get(key, 0):
                self.cursor[key] = int(place) + 1
                yield Chunk(key, [int(place)], [body], [stamp])


def latest_chunks(
    settings: KafkaSettings, cluster: Cluster, partitions: list[Partition], seconds: float
) -> list[Chunk]:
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


def all_bodies(settings: KafkaSettings, cluster: Cluster, topic: str) -> Iterator[bytes]:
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
