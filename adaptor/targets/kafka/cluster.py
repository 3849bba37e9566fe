"""All that adaptor asks of Kafka besides reading events: topics, offsets, and publishing."""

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
from adaptor.targets.kafka.failures import KafkaResult, bounded, close_quietly, explained
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings

Offsets = dict[str, int]
"""By the partition's key."""
NO_EPOCH = -1


class Partition(NamedTuple):
    topic: str
    number: int
    key: str
    """With a piece of the topic's id: a topic that was deleted and made again has new events at old offsets."""
    leader: int = -1
    epoch: int = NO_EPOCH
    """The leader's. It rises with every election."""


class Commit(NamedTuple):
    offset: int
    epoch: int
    key: str
    """Of the partition that a worker read. Empty if no worker made the commit."""


class KafkaCluster:
    """Connects on first use, and again after `close`."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._admin: Any = None
        self._producer: Any = None

    def partitions(self, topics: Sequence[str]) -> list[Partition]:
        partitions = []
        for topic in self._ask(lambda admin: admin.describe_topics(list(topics))):
            name, error = topic["name"], errors.for_code(topic["error_code"])
            if error is errors.UnknownTopicOrPartitionError:
                raise MissingTopicError(name)
            self._raise_if(error, name)
            label = f"{name}@{str(topic['topic_id'])[:6]}" if topic.get("topic_id") else name
            for each in sorted(topic["partitions"], key=lambda each: each["partition_index"]):
                number, epoch = each["partition_index"], _epoch(each.get("leader_epoch"))
                partitions.append(Partition(name, number, f"{label}:{number}", each["leader_id"], epoch))
        return partitions

    def confirm(self, partitions: Sequence[Partition]) -> None:
        """Raises unless they are all still there."""
        keys = {each.key for each in self.partitions(sorted({each.topic for each in partitions}))}
        for each in partitions:
            if each.key not in keys:
                raise MissingTopicError(each.topic)

    def require(self, topics: Sequence[str]) -> list[Partition]:
        try:
            return self.partitions(topics)
        except MissingTopicError as missing:
            known = sorted(name for name in self._ask(lambda admin: admin.list_topics()) if not name.startswith("_"))
            fix = suggest(missing.topic, known) if known else "It has no topics at all."
            raise InputError(f"Kafka at {self._settings.address} has no topic '{missing.topic}'. {fix}") from None

    def has(self, topic: str) -> bool:
        try:
            return bool(self.partitions([topic]))
        except MissingTopicError:
            return False

    def ensure(self, topic: str, configs: Mapping[str, str]) -> None:
        def create(admin: Any) -> None:
            with suppress(errors.TopicAlreadyExistsError):
                admin.create_topics({topic: {"num_partitions": 1, "configs": dict(configs)}})
            admin.wait_for_topics([topic], TIMEOUT_SECONDS * 1000)

        if not self.has(topic):
            self._ask(create)

    def cleanup_policy(self, topic: str) -> str | None:
        """None if this user may not ask."""
        try:
            found = self._ask(
                lambda admin: admin.describe_configs([ConfigResource("topic", topic)], config_filter="all")
            )
            return str(found["topic"][topic]["cleanup.policy"]["value"])
        except (InputError, KeyError):
            return None

    def ends(self, partitions: Iterable[Partition]) -> Offsets:
        """Past open transactions too: what they hold back cannot be watched."""
        return self._offsets(partitions, OffsetSpec.LATEST)

    def beginnings(self, partitions: Iterable[Partition]) -> Offsets:
        return self._offsets(partitions, OffsetSpec.EARLIEST)

    def epoch_ends(self, epochs: Mapping[Partition, int]) -> Offsets:
        """Where each partition's present log passes from that epoch to a later one. -1 if it cannot say."""
        return {each.key: self._epoch_end(each, epoch) for each, epoch in epochs.items()}

    def committed(self, group: str, partitions: Iterable[Partition]) -> Offsets:
        return {key: commit.offset for key, commit in self.commits(group, partitions).items()}

    def commits(self, group: str, partitions: Iterable[Partition]) -> dict[str, Commit]:
        def ask(admin: Any) -> Any:
            # A cluster elects a coordinator only when it is first asked for one.
            for _ in range(8):
                with suppress(
                    errors.CoordinatorNotAvailableError,
                    errors.CoordinatorLoadInProgressError,
                    errors.NotCoordinatorError,
                ):
                    return admin.list_group_offsets(group)
                time.sleep(0.5)
            return admin.list_group_offsets(group)

        found = self._ask(ask)[group]
        return {
            each.key: Commit(at.offset, _epoch(at.leader_epoch), at.metadata if "@" in (at.metadata or "") else "")
            for each in partitions
            if (at := found.get(each[:2])) and at.offset >= 0
        }

    def begin_group(self, group: str, partitions: Sequence[Partition]) -> None:
        """A new group starts at the present. Kafka refuses this once it has members, which is as it should be."""
        if not self.committed(group, partitions):
            ends = self.ends(partitions)
            offsets = {
                TopicPartition(*each[:2]): OffsetAndMetadata(ends[each.key], each.key, each.epoch)
                for each in partitions
            }
            # The failures are returned, not raised. After one, the group would read the topic's whole past.
            for error in self._ask(lambda admin: admin.alter_group_offsets(group, offsets)).values():
                if error not in (errors.UnknownMemberIdError, errors.RebalanceInProgressError):
                    self._raise_if(error, group)

    def publish(self, topic: str, messages: Iterable[Mapping[str, Any]]) -> None:
        """Returns once every replica in sync has them all."""
        try:
            with explained(self._settings):
                self._producer = self._producer or self._open_producer()
                for sent in [self._producer.send(topic, **message) for message in messages]:
                    sent.get(TIMEOUT_SECONDS + 1)
        except AdaptorError:
            # After one refusal a producer fails every message, the baseline's too.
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
        """With no time to flush, a directive that was given up is dropped, and is not sent after a later one."""
        producer, self._producer = self._producer, None
        if producer:
            close_quietly(lambda: producer.close(timeout=0), 1)

    def _raise_if(self, error: Any, subject: str) -> None:
        if error is not errors.NoError:
            with explained(self._settings):
                raise error(subject)

    def _offsets(self, partitions: Iterable[Partition], which: int) -> Offsets:
        keys = {TopicPartition(*each[:2]): each.key for each in partitions}
        asked = dict.fromkeys(keys, which)
        found = self._ask(lambda admin: admin.list_partition_offsets(asked, IsolationLevel.READ_UNCOMMITTED))
        return {key: found[place].offset for place, key in keys.items()}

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
        answer = self._ask(lambda admin: admin._manager.run(send, admin)).topics[0].partitions[0]
        self._raise_if(errors.for_code(answer.error_code), partition.topic)
        return int(answer.end_offset)

    def _ask(self, question: Callable[[Any], KafkaResult]) -> KafkaResult:
        with explained(self._settings):
            if self._admin is None:
                options = self._settings.for_kafka_python()
                self._admin = connect(KafkaAdminClient, **options, request_timeout_ms=TIMEOUT_SECONDS * 1000)
            admin = self._admin
            return bounded(lambda: question(admin))


def _epoch(given: int | None) -> int:
    return NO_EPOCH if given is None else given


class MissingTopicError(UnavailableError):
    def __init__(self, topic: str) -> None:
        super().__init__(f"The topic '{topic}' is gone.")
        self.topic = topic
