"""A worker's consumer: one member of the workers' consumer group."""

from __future__ import annotations

from collections.abc import Callable

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition, errors

from adaptor.client.connecting import connect_to_any
from adaptor.core.events import Events
from adaptor.targets.kafka.cluster import KafkaCluster, Partition
from adaptor.targets.kafka.decoding import BatchDecoder
from adaptor.targets.kafka.failures import OffsetLostError, close_quietly, translating_errors, translating_poll_errors
from adaptor.targets.kafka.own_topics import ensure_sample_topic
from adaptor.targets.kafka.positions import (
    PartitionPosition,
    Positions,
    find_truncations,
    recreated_topic_note,
    validate_positions,
)
from adaptor.targets.kafka.readers import RecordBatch, batches_of, consumer_options
from adaptor.targets.kafka.rights import naming_missing_rights, require_rights, worker_rights
from adaptor.targets.kafka.sample import note_message, sample_of
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings, Workers
from adaptor.targets.kafka.target import BATCH, events_of, wire_tags

# How long a dead worker's partitions go unread.
SESSION_SECONDS = 10
# kafka-python discards a join that completes between two polls, and starts another rebalance. So an idle worker spends
# its time inside long polls, and commits only the positions that have changed.
IDLE_SECONDS = 2


class GroupConsumer:
    """Call `begin` once, then `join`, then `read` and `publish_sample` in turn, archiving the events between the two.

    After an UnavailableError, call `close` and `join` again. Reading resumes at the committed offsets.
    """

    def __init__(self, settings: KafkaSettings, workers: Workers, say: Callable[[str], None]) -> None:
        self._settings, self._workers, self._say = settings, workers, say
        self._cluster, self._rights = KafkaCluster(settings), worker_rights(settings, workers)
        self._consumer: KafkaConsumer | None = None
        self._decoder, self._has_joined = BatchDecoder(settings), False
        self._partitions: list[Partition] = []
        self._batches: list[RecordBatch] = []
        self._positions: Positions = {}
        """Only of the assigned partitions whose position has been restored."""
        self._committed: Positions = {}
        self._last_keys: dict[TopicPartition, str] = {}
        """Kafka drops a deleted topic's commits, so a changed key is the only sign that a topic was recreated."""

    def begin(self, has_archive: Callable[[], bool]) -> None:
        """Starts a group that has no offsets at the topics' ends, and reports a gap if `has_archive()` is true.

        Call it only when the worker starts. Later, a partition without an offset is a new one, and is read in full.
        """
        self._cluster.through_failover(lambda: self._begin(has_archive))

    def join(self) -> None:
        # A worker that cannot decode would only make the group rebalance again and again.
        self._decoder.check_recovered()
        if self._has_joined:
            self._join()
        else:
            self._cluster.through_failover(self._join)
        self._has_joined = True

    def read(self) -> Events:
        with naming_missing_rights(self._settings, self._cluster, self._rights):
            return self._read()

    def publish_sample(self) -> int:
        """Publishes the sample of the last `read` for the loop, then commits. Returns the number of events sampled."""
        messages = [message for batch in self._batches for message in sample_of(batch, self._workers.fraction)]
        with naming_missing_rights(self._settings, self._cluster, self._rights):
            self._cluster.publish(self._workers.topic, messages)
            # If a rebalance fails the commit, the next owner repeats these events, and the duplicates are dropped.
            self._commit(self._positions)
        return len(messages)

    def close(self) -> None:
        self._cluster.close()
        consumer, self._consumer, self._positions = self._consumer, None, {}
        if consumer:
            close_quietly(lambda: consumer.close(autocommit=False, timeout_ms=2000), 3)

    def _begin(self, has_archive: Callable[[], bool]) -> None:
        require_rights(self._settings, self._cluster, self._rights)
        partitions, group = self._cluster.require(self._settings.topics), self._workers.group_id
        if not self._cluster.committed(group, partitions):
            if has_archive():
                self._report(
                    f"Kafka has no offsets for the group {group}, so the workers go on from the topics' ends. "
                    "Events that came since they last ran are missing."
                )
            self._cluster.initialize_group(group, partitions)

    def _join(self) -> None:
        require_rights(self._settings, self._cluster, self._rights)
        self._cluster.partitions(self._settings.topics)
        ensure_sample_topic(self._settings, self._cluster)
        with translating_errors(self._settings):
            self._consumer = connect_to_any(
                KafkaConsumer,
                **consumer_options(self._settings),
                group_id=self._workers.group_id,
                session_timeout_ms=SESSION_SECONDS * 1000,
                heartbeat_interval_ms=1000,
                metadata_max_age_ms=SESSION_SECONDS * 1000,
            )
            self._consumer.subscribe(self._settings.topics)

    def _read(self) -> Events:
        assert self._consumer is not None
        consumer, self._batches = self._consumer, []
        try:
            with translating_poll_errors(self._settings):
                found = consumer.poll(IDLE_SECONDS * 1000, BATCH)
                fetched = {partition: consumer.position(partition, timeout_ms=0) for partition in consumer.assignment()}
        except OffsetLostError:
            found, fetched, self._positions = {}, dict.fromkeys(consumer.assignment()), {}
        # Fetch the metadata after the poll, so that it shows any election or recreated topic that affected the records.
        partitions = self._cluster.partitions(self._settings.topics) if fetched else []
        assigned = self._partitions = [each for each in partitions if each.topic_partition in fetched]
        self._positions = {each.key: self._positions[each.key] for each in assigned if each.key in self._positions}
        if len(assigned) < len(fetched):
            raise OffsetLostError("The topics changed while they were being read.")
        if len(self._positions) < len(assigned) or find_truncations(self._cluster, assigned, self._positions):
            self._restore_positions()
            return Events()
        for each in assigned:
            batches = batches_of(each.key, found.get(each.topic_partition, ()), with_metadata=True)
            self._batches += batches
            if batches and batches[-1].epoch != each.epoch:
                self._positions[each.key] = PartitionPosition(batches[-1].offsets[-1] + 1, batches[-1].epoch)
            elif (offset := fetched[each.topic_partition]) is not None:
                self._positions[each.key] = PartitionPosition(offset, each.epoch)
        self._batches = self._decoder.decode(self._batches)
        events = events_of(self._batches, with_epochs=True)
        events.tags = wire_tags(events, self._settings)
        return events

    def _restore_positions(self) -> None:
        """Seeks to the group's committed offsets, or to the nearest offsets that Kafka still has."""
        assert self._consumer is not None
        assigned, cluster, self._positions = self._partitions, self._cluster, {}
        commits, start_offsets = cluster.commits(self._workers.group_id, assigned), cluster.start_offsets(assigned)
        recreated = {each.topic for each in assigned if self._last_keys.get(each.topic_partition, each.key) != each.key}
        self._committed = {
            key: PartitionPosition(at.offset, at.epoch) for key, at in commits.items() if at.key in ("", key)
        }
        starts = {key: PartitionPosition(offset) for key, offset in start_offsets.items()} | self._committed
        positions, notes = validate_positions(cluster, assigned, starts, cluster.ends(assigned))
        # Report losses before the commit, after which no worker could detect them.
        self._report(*map(recreated_topic_note, sorted(recreated)), *notes)
        self._last_keys |= {each.topic_partition: each.key for each in assigned}
        for each in assigned:
            self._consumer.seek(each.topic_partition, positions[each.key].offset)
        if self._commit(positions):
            self._positions = positions

    def _report(self, *notes: str) -> None:
        if notes:
            for note in notes:
                self._say(note)
            ensure_sample_topic(self._settings, self._cluster)
            self._cluster.publish(self._workers.topic, map(note_message, notes))

    def _commit(self, positions: Positions) -> bool:
        """Commits the positions that have changed. Returns False if a rebalance prevented it."""
        assert self._consumer is not None
        moved = {
            each.topic_partition: OffsetAndMetadata(position.offset, each.key, position.epoch)
            for each in self._partitions
            if (position := positions.get(each.key)) and position != self._committed.get(each.key)
        }
        if moved:
            with translating_errors(self._settings):
                try:
                    self._consumer.commit(moved, timeout_ms=TIMEOUT_SECONDS * 1000)
                except (errors.CommitFailedError, errors.RebalanceInProgressError):
                    return False
            self._committed |= positions
        return True
