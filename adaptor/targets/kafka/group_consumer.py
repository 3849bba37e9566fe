"""One member of the workers' consumer group."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition, errors

from adaptor.client.connecting import connect
from adaptor.core.events import Events
from adaptor.targets.kafka.cluster import KafkaCluster, Partition
from adaptor.targets.kafka.failures import DisplacedError, close_quietly, explained, reading
from adaptor.targets.kafka.positions import Marks, PartitionPosition, checked, cut_short, made_anew
from adaptor.targets.kafka.readers import RecordBatch, chunks_of, consumer_options
from adaptor.targets.kafka.sample import note_message, sample_of
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings, Workers
from adaptor.targets.kafka.target import BATCH, events_of, wire_tags

# The time that a dead worker's partitions go unread.
SESSION_SECONDS = 10
# kafka-python throws away a join that ends between two polls, and starts another rebalance. So a worker that has
# nothing to do spends its time inside long polls, and commits only what has moved.
IDLE_SECONDS = 2


class GroupConsumer:
    """After any UnavailableError, close it and join again: it goes on from what was acknowledged."""

    def __init__(self, settings: KafkaSettings, workers: Workers, say: Callable[[str], None]) -> None:
        self._settings, self._workers, self._say = settings, workers, say
        self._cluster = KafkaCluster(settings)
        self._consumer: KafkaConsumer | None = None
        self._partitions: list[Partition] = []
        self._chunks: list[RecordBatch] = []
        self._marks: Marks = {}
        """Of the partitions in which it has found its place."""
        self._committed: Marks = {}
        self._last_keys: dict[tuple[str, int], str] = {}
        """Kafka drops a deleted topic's commits, so these are all that tells of it."""

    def begin(self, has_worked: Callable[[], bool]) -> None:
        """For a worker's start only. Later, a partition without an offset is a new one, and is read in full."""
        partitions, group = self._cluster.require(self._settings.topics), self._workers.group_id
        if not self._cluster.committed(group, partitions):
            if has_worked():
                self._report(
                    [
                        f"Kafka has no offsets for the group {group}, so the workers go on from the topics' ends. "
                        "Events that came since they last ran are missing."
                    ]
                )
            self._cluster.begin_group(group, partitions)

    def join(self) -> None:
        self._cluster.partitions(self._settings.topics)
        self._cluster.ensure(self._workers.topic, {})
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
        consumer, self._chunks = self._consumer, []
        try:
            with reading(self._settings):
                found = consumer.poll(IDLE_SECONDS * 1000, BATCH)
                positions = {place: consumer.position(place, timeout_ms=0) for place in consumer.assignment()}
        except DisplacedError:
            found, positions, self._marks = {}, dict.fromkeys(consumer.assignment()), {}
        # Asked after the poll, so that an election or a new topic cannot have slipped into what was read.
        partitions = self._cluster.partitions(self._settings.topics) if positions else []
        own = self._partitions = [each for each in partitions if each[:2] in positions]
        marks = self._marks = {each.key: self._marks[each.key] for each in own if each.key in self._marks}
        if len(own) < len(positions):
            raise DisplacedError("The topics changed while they were being read.")
        if len(marks) < len(own) or cut_short(self._cluster, own, marks):
            self._find_places()
            return Events()
        for each in own:
            chunks = chunks_of(each.key, found.get(each[:2], ()), in_detail=True)
            self._chunks += chunks
            if chunks and chunks[-1].epoch != each.epoch:
                marks[each.key] = PartitionPosition(chunks[-1].offsets[-1] + 1, chunks[-1].epoch)
            elif (position := positions[each[:2]]) is not None:
                marks[each.key] = PartitionPosition(position, each.epoch)
        events = events_of(self._chunks, with_epochs=True)
        events.tags = wire_tags(events, self._settings)
        return events

    def pass_on(self) -> int:
        """Sends the loop its part of what was last read, and only then acknowledges it all."""
        messages = [message for chunk in self._chunks for message in sample_of(chunk, self._workers.fraction)]
        self._cluster.publish(self._workers.topic, messages)
        # In a rebalance, the partitions' next reader does these events again, which does no harm.
        self._commit(self._marks)
        return len(messages)

    def close(self) -> None:
        self._cluster.close()
        consumer, self._consumer, self._marks = self._consumer, None, {}
        if consumer:
            close_quietly(lambda: consumer.close(autocommit=False, timeout_ms=2000), 3)

    def _find_places(self) -> None:
        """Goes on from what the group has acknowledged, or from the nearest place that Kafka still has."""
        assert self._consumer is not None
        own, cluster, self._marks = self._partitions, self._cluster, {}
        commits, beginnings = cluster.commits(self._workers.group_id, own), cluster.beginnings(own)
        renewed = {each.topic for each in own if self._last_keys.get(each[:2], each.key) != each.key}
        self._committed = {
            key: PartitionPosition(at.offset, at.epoch) for key, at in commits.items() if at.key in ("", key)
        }
        starts = {key: PartitionPosition(offset) for key, offset in beginnings.items()} | self._committed
        marks, notes = checked(cluster, own, starts, cluster.ends(own))
        # Reported before the commit, after which no worker could tell any more.
        self._report([*map(made_anew, sorted(renewed)), *notes])
        self._last_keys |= {each[:2]: each.key for each in own}
        for each in own:
            self._consumer.seek(TopicPartition(*each[:2]), marks[each.key].offset)
        if self._commit(marks):
            self._marks = marks

    def _report(self, notes: Sequence[str]) -> None:
        if notes:
            for note in notes:
                self._say(note)
            self._cluster.ensure(self._workers.topic, {})
            self._cluster.publish(self._workers.topic, map(note_message, notes))

    def _commit(self, marks: Marks) -> bool:
        """False in a rebalance."""
        assert self._consumer is not None
        moved = {
            TopicPartition(*each[:2]): OffsetAndMetadata(mark.offset, each.key, mark.epoch)
            for each in self._partitions
            if (mark := marks.get(each.key)) and mark != self._committed.get(each.key)
        }
        if moved:
            with explained(self._settings):
                try:
                    self._consumer.commit(moved, timeout_ms=TIMEOUT_SECONDS * 1000)
                except (errors.CommitFailedError, errors.RebalanceInProgressError):
                    return False
            self._committed |= marks
        return True
