"""Every request to Kafka other than reading events: topics, offsets and publishing."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from kafka import IsolationLevel, KafkaAdminClient, OffsetAndMetadata, OffsetSpec, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.protocol.consumer import OffsetForLeaderEpochRequest

from adaptor.client.connecting import Producer, connect
from adaptor.core.formatting import suggest
from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.targets.kafka.failures import KafkaResult, call_with_timeout, close_quietly, translating_errors
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings

Offsets = dict[str, int]
"""Offsets by `Partition.key`."""
NO_EPOCH = -1
_NO_COORDINATOR = errors.CoordinatorNotAvailableError, errors.CoordinatorLoadInProgressError, errors.NotCoordinatorError


class Partition(NamedTuple):
    topic: str
    number: int
    key: str
    """Includes part of the topic's id, because a recreated topic has new events at old offsets."""
    leader: int = -1
    epoch: int = NO_EPOCH
    """The leader epoch, which rises with every election."""

    @property
    def topic_partition(self) -> TopicPartition:
        return TopicPartition(self.topic, self.number)


class GroupCommit(NamedTuple):
    offset: int
    epoch: int
    key: str
    """The key of the partition that a worker read. Empty if the commit is not a worker's."""


class KafkaCluster:
    """Connects on first use, and again after `close`."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._admin: Any = None
        self._producer: Any = None

    def partitions(self, topics: Sequence[str]) -> list[Partition]:
        partitions = []
        for topic in self._request(lambda admin: admin.describe_topics(list(topics))):
            name, error = topic["name"], errors.for_code(topic["error_code"])
            if error is errors.UnknownTopicOrPartitionError:
                raise MissingTopicError(name)
            self._raise_if(error, name)
            label = f"{name}@{str(topic['topic_id'])[:6]}" if topic.get("topic_id") else name
            for each in sorted(topic["partitions"], key=lambda each: each["partition_index"]):
                number, epoch = each["partition_index"], _epoch(each.get("leader_epoch"))
                partitions.append(Partition(name, number, f"{label}:{number}", each["leader_id"], epoch))
        return partitions

    def check_still_exist(self, partitions: Sequence[Partition]) -> None:
        """Raises MissingTopicError if one of the partitions no longer exists."""
        keys = {each.key for each in self.partitions(sorted({each.topic for each in partitions}))}
        for each in partitions:
            if each.key not in keys:
                raise MissingTopicError(each.topic)

    def require(self, topics: Sequence[str]) -> list[Partition]:
        """Like `partitions`, but a missing topic is an InputError that suggests the existing ones."""
        try:
            return self.partitions(topics)
        except MissingTopicError as missing:
            known = sorted(
                name for name in self._request(lambda admin: admin.list_topics()) if not name.startswith("_")
            )
            fix = suggest(missing.topic, known) if known else "It has no topics at all."
            raise InputError(f"Kafka at {self._settings.address} has no topic '{missing.topic}'. {fix}") from None

    def has(self, topic: str) -> bool:
        try:
            return bool(self.partitions([topic]))
        except MissingTopicError:
            return False

    def ensure(self, topic: str, configs: Mapping[str, str]) -> None:
        """Creates the topic with one partition and these topic configs, unless it exists."""

        def create(admin: Any) -> None:
            with suppress(errors.TopicAlreadyExistsError):
                admin.create_topics({topic: {"num_partitions": 1, "configs": dict(configs)}})
            admin.wait_for_topics([topic], TIMEOUT_SECONDS * 1000)

        if not self.has(topic):
            self._request(create)

    def cleanup_policy(self, topic: str) -> str | None:
        """Returns the topic's cleanup.policy, or None if this user may not read it."""
        try:
            found = self._request(
                lambda admin: admin.describe_configs([ConfigResource("topic", topic)], config_filter="all")
            )
            return str(found["topic"][topic]["cleanup.policy"]["value"])
        except (InputError, KeyError):
            return None

    def ends(self, partitions: Iterable[Partition]) -> Offsets:
        """Returns the end offsets, including open transactions, so that the events which those block count as lag."""
        return self._offsets(partitions, OffsetSpec.LATEST)

    def start_offsets(self, partitions: Iterable[Partition]) -> Offsets:
        return self._offsets(partitions, OffsetSpec.EARLIEST)

    def epoch_ends(self, epochs: Mapping[Partition, int]) -> Offsets:
        """Returns the offset at which each given leader epoch ends in the current log, or -1 if it is unknown."""
        return {each.key: self._epoch_end(each, epoch) for each, epoch in epochs.items()}

    def committed(self, group: str, partitions: Iterable[Partition]) -> Offsets:
        return {key: commit.offset for key, commit in self.commits(group, partitions).items()}

    def commits(self, group: str, partitions: Iterable[Partition]) -> dict[str, GroupCommit]:
        def ask(admin: Any) -> Any:
            # A cluster elects a group coordinator only when it is first asked for one.
            for _ in range(8):
                with suppress(*_NO_COORDINATOR):
                    return admin.list_group_offsets(group)
                time.sleep(0.5)
            return admin.list_group_offsets(group)

        found = self._request(ask)[group]
        return {
            each.key: GroupCommit(at.offset, _epoch(at.leader_epoch), at.metadata if "@" in (at.metadata or "") else "")
            for each in partitions
            if (at := found.get(each.topic_partition)) and at.offset >= 0
        }

    def initialize_group(self, group: str, partitions: Sequence[Partition]) -> None:
        """Commits the end offsets for a group that has none. If the group has members, Kafka refuses, harmlessly."""
        if not self.committed(group, partitions):
            ends = self.ends(partitions)
            offsets = {
                each.topic_partition: OffsetAndMetadata(ends[each.key], each.key, each.epoch) for each in partitions
            }
            # Errors are returned, not raised. If one were ignored, the group would read the topic from its beginning.
            for error in self._request(lambda admin: admin.alter_group_offsets(group, offsets)).values():
                if error not in (errors.UnknownMemberIdError, errors.RebalanceInProgressError):
                    self._raise_if(error, group)

    def publish(self, topic: str, messages: Iterable[Mapping[str, Any]]) -> None:
        """Returns once every in-sync replica has all of the messages."""
        try:
            with translating_errors(self._settings):
                self._producer = self._producer or self._open_producer()
                for sent in [self._producer.send(topic, **message) for message in messages]:
                    sent.get(TIMEOUT_SECONDS + 1)
        except AdaptorError:
            # After one refusal a producer fails every later message, including the baseline.
            self._close_producer()
            raise

    def close(self) -> None:
        self._close_producer()
        admin, self._admin = self._admin, None
        if admin:
            close_quietly(admin.close, 1)

    def _open_producer(self) -> Any:
        milliseconds = TIMEOUT_SECONDS * 1000
        return connect(
            Producer,
            **self._settings.for_kafka_python(),
            allow_auto_create_topics=False,
            max_block_ms=milliseconds,
            request_timeout_ms=milliseconds - 1000,
            delivery_timeout_ms=milliseconds,
            batch_size=256 * 1024,
        )

    def _close_producer(self) -> None:
        """Closes without flushing, so that an abandoned directive is dropped and cannot arrive after a later one."""
        producer, self._producer = self._producer, None
        if producer:
            close_quietly(lambda: producer.close(timeout=0), 1)

    def _raise_if(self, error: Any, subject: str) -> None:
        if error is not errors.NoError:
            with translating_errors(self._settings):
                raise error(subject)

    def _offsets(self, partitions: Iterable[Partition], which: int) -> Offsets:
        keys = {each.topic_partition: each.key for each in partitions}
        asked = dict.fromkeys(keys, which)
        found = self._request(lambda admin: admin.list_partition_offsets(asked, IsolationLevel.READ_UNCOMMITTED))
        return {key: found[topic_partition].offset for topic_partition, key in keys.items()}

    def _epoch_end(self, partition: Partition, epoch: int) -> int:
        topic = OffsetForLeaderEpochRequest.OffsetForLeaderTopic
        asked = topic.OffsetForLeaderPartition(
            partition=partition.number, current_leader_epoch=partition.epoch, leader_epoch=epoch
        )
        request = OffsetForLeaderEpochRequest(replica_id=-1, topics=[topic(topic=partition.topic, partitions=[asked])])

        # The admin client has no method for this request.
        async def send(admin: Any) -> Any:
            return await admin._manager.send(request, node_id=partition.leader)

        if partition.leader < 0:
            self._raise_if(errors.LeaderNotAvailableError, partition.topic)
        answer = self._request(lambda admin: admin._manager.run(send, admin)).topics[0].partitions[0]
        self._raise_if(errors.for_code(answer.error_code), partition.topic)
        return int(answer.end_offset)

    def _request(self, call: Callable[[Any], KafkaResult]) -> KafkaResult:
        with translating_errors(self._settings):
            if self._admin is None:
                options = self._settings.for_kafka_python()
                self._admin = connect(KafkaAdminClient, **options, request_timeout_ms=TIMEOUT_SECONDS * 1000)
            admin = self._admin
            return call_with_timeout(lambda: call(admin))


def _epoch(given: int | None) -> int:
    return NO_EPOCH if given is None else given


class MissingTopicError(UnavailableError):
    def __init__(self, topic: str) -> None:
        super().__init__(f"The topic '{topic}' is gone.")
        self.topic = topic
