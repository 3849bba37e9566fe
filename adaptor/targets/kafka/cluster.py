"""Every request to Kafka other than reading events: topics, offsets and publishing."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, OffsetAndMetadata, OffsetSpec, TopicPartition, errors
from kafka.admin import ACLOperation, ConfigResourceType
from kafka.protocol.admin import DescribeConfigsRequest, DescribeGroupsRequest
from kafka.protocol.consumer import ListOffsetsRequest, OffsetForLeaderEpochRequest

from adaptor.client.connecting import Producer, connect_to_any
from adaptor.core.formatting import suggest
from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.targets.kafka.failures import (
    AccessDeniedError,
    KafkaResult,
    call_with_timeout,
    close_quietly,
    translating_errors,
)
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings

Offsets = dict[str, int]
"""Offsets by `Partition.key`."""
NO_EPOCH = -1
FAILOVER_SECONDS = 25
"""Kafka takes 9 s by default (18 s with ZooKeeper) to notice that a broker is gone, and to elect other leaders."""
_RETRY_SECONDS = 0.5
_ELECTION = errors.NotLeaderForPartitionError, errors.LeaderNotAvailableError, errors.OffsetNotAvailableError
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


class TopicAccess(NamedTuple):
    exists: bool | None
    """None if the user may not know."""
    operations: frozenset[str] | None
    """The ACL operations that the user is allowed, such as READ. None if the broker does not say."""


class KafkaCluster:
    """Connects on first use, and again after `close`."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._admin: Any = None
        self._producer: Any = None

    def through_failover(self, call: Callable[[], KafkaResult]) -> KafkaResult:
        """Repeats `call` while the cluster replaces a lost broker. If no bootstrap server answers, it fails at once.

        This is for a start or a command. A run that is under way waits by itself, and says so in its journal.
        """
        deadline = time.monotonic() + FAILOVER_SECONDS
        while True:
            try:
                self._request(lambda _: None)
            except UnavailableError as error:
                hint = f"Check {self._settings.table}.servers, and whether it needs TLS or SASL."
                raise UnavailableError(f"{error} {hint}") from None
            try:
                return call()
            except UnavailableError:
                self.close()
                if time.monotonic() > deadline:
                    raise
            time.sleep(_RETRY_SECONDS)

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

    def create(self, topic: str, replicas: int, configs: Mapping[str, str]) -> None:
        """Creates the topic with one partition, unless another process has just done so."""
        self._create(topic, {"replication_factor": replicas, "configs": dict(configs)})
        self._request(lambda admin: admin.wait_for_topics([topic], TIMEOUT_SECONDS * 1000))

    def may_create(self, topic: str) -> bool:
        try:
            self._create(topic, {}, validate_only=True)
        except UnavailableError:
            raise
        except AdaptorError as error:
            return not isinstance(error, AccessDeniedError)
        return True

    def replication(self, topic: str) -> tuple[int, int]:
        """Returns the fewest replicas that one of the topic's partitions has, and the number of live brokers."""
        metadata = self._request(lambda admin: admin._manager.run(admin._get_cluster_metadata, [topic]))
        [found] = metadata["topics"]
        self._raise_if(errors.for_code(found["error_code"]), topic)
        return min(len(each["replica_nodes"]) for each in found["partitions"]), len(metadata["brokers"])

    def topic_configs(self, topic: str) -> dict[str, str]:
        # The admin client's own method hides a refusal.
        request = DescribeConfigsRequest(resources=[(ConfigResourceType.TOPIC, topic, None)])
        [result] = self._send({None: request})[0].results
        self._raise_if(errors.for_code(result.error_code), topic)
        return {each.name: each.value for each in result.configs if each.value is not None}

    def topic_access(self, topics: Sequence[str]) -> dict[str, TopicAccess]:
        found = {}
        for topic in self._request(lambda admin: admin.describe_topics(list(topics))):
            error = errors.for_code(topic["error_code"])
            if error is errors.TopicAuthorizationFailedError:
                found[topic["name"]] = TopicAccess(None, frozenset())
            else:
                exists = error is not errors.UnknownTopicOrPartitionError
                found[topic["name"]] = TopicAccess(exists, _operations(topic.get("authorized_operations")))
        return found

    def group_operations(self, group: str) -> frozenset[str] | None:
        """Like `TopicAccess.operations`, for a consumer group."""
        # Later versions answer with an error for a group that does not exist yet.
        request = DescribeGroupsRequest(groups=[group], include_authorized_operations=True, max_version=5)
        try:
            node = self._ask_coordinator(lambda admin: admin._manager.run(admin._find_coordinator_id, group))
        except AccessDeniedError:
            return frozenset()
        [found] = self._send({node: request})[0].groups
        allowed = found.authorized_operations or ()
        return _operations(each.name for each in ACLOperation if each.value in allowed)

    def ends(self, partitions: Iterable[Partition]) -> Offsets:
        """Returns the end offsets, including open transactions, so that the events which those block count as lag."""
        return self._offsets(partitions, OffsetSpec.LATEST)

    def start_offsets(self, partitions: Iterable[Partition]) -> Offsets:
        return self._offsets(partitions, OffsetSpec.EARLIEST)

    def epoch_ends(self, epochs: Mapping[Partition, int]) -> Offsets:
        """Returns the offset at which each given leader epoch ends in the current log, or -1 if it is unknown."""
        topic = OffsetForLeaderEpochRequest.OffsetForLeaderTopic

        def request(topics: Mapping[str, list[Partition]]) -> Any:
            def asked(each: Partition) -> Any:
                return topic.OffsetForLeaderPartition(
                    partition=each.number, current_leader_epoch=each.epoch, leader_epoch=epochs[each]
                )

            asks = [topic(topic=name, partitions=list(map(asked, own))) for name, own in topics.items()]
            return OffsetForLeaderEpochRequest(replica_id=-1, topics=asks)

        keys, found = {each.topic_partition: each.key for each in epochs}, {}
        for answer in (each for response in self._ask_leaders(epochs, request) for each in response.topics):
            for each in answer.partitions:
                self._raise_if(errors.for_code(each.error_code), answer.topic)
                found[keys[answer.topic, each.partition]] = int(each.end_offset)
        return found

    def committed(self, group: str, partitions: Iterable[Partition]) -> Offsets:
        return {key: commit.offset for key, commit in self.commits(group, partitions).items()}

    def commits(self, group: str, partitions: Iterable[Partition]) -> dict[str, GroupCommit]:
        found = self._ask_coordinator(lambda admin: admin.list_group_offsets(group))[group]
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
        return connect_to_any(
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

    def _create(self, topic: str, options: Mapping[str, Any], validate_only: bool = False) -> None:
        asked = {topic: {"num_partitions": 1, **options}}
        # The library's own exception would quote the whole request and response.
        answer = self._request(lambda admin: admin.create_topics(asked, None, validate_only, raise_errors=False))
        [result] = answer["topics"]
        if (error := errors.for_code(result["error_code"])) is not errors.TopicAlreadyExistsError:
            self._raise_if(error, f"It cannot create {topic}. {result.get('error_message') or ''}".strip())

    def _offsets(self, partitions: Iterable[Partition], which: int) -> Offsets:
        """During an election, as in a rolling restart, it asks again at the new leader."""
        topic = ListOffsetsRequest.ListOffsetsTopic

        def request(topics: Mapping[str, list[Partition]]) -> Any:
            def asked(each: Partition) -> Any:
                return topic.ListOffsetsPartition(partition_index=each.number, timestamp=which)

            asks = [topic(name=name, partitions=list(map(asked, own))) for name, own in topics.items()]
            return ListOffsetsRequest(replica_id=-1, isolation_level=0, topics=asks, min_version=1)

        pending, found = {each.topic_partition: each for each in partitions}, {}
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while True:
            for answer in (
                each for response in self._ask_leaders(pending.values(), request) for each in response.topics
            ):
                for each in answer.partitions:
                    error = errors.for_code(each.error_code)
                    if error not in _ELECTION or time.monotonic() > deadline:
                        self._raise_if(error, answer.name)
                        found[pending.pop((answer.name, each.partition_index)).key] = int(each.offset)
            if not pending:
                return found
            time.sleep(0.1)
            leaders = {each.key: each.leader for each in self.partitions(sorted({name for name, _ in pending}))}
            pending = {at: each._replace(leader=leaders.get(each.key, -1)) for at, each in pending.items()}

    def _ask_leaders(
        self, partitions: Iterable[Partition], request: Callable[[Mapping[str, list[Partition]]], Any]
    ) -> list[Any]:
        """Sends each leader the `request` for its own partitions, which are given by topic."""
        led: dict[int, dict[str, list[Partition]]] = {}
        for each in partitions:
            if each.leader < 0:
                raise UnavailableError(
                    f"Kafka at {self._settings.address} has no leader for partition {each.number} of {each.topic}."
                )
            led.setdefault(each.leader, {}).setdefault(each.topic, []).append(each)
        return self._send({leader: request(topics) for leader, topics in led.items()}) if led else []

    def _send(self, requests: Mapping[int | None, Any]) -> list[Any]:
        """Sends requests by broker id (None for any broker) in one round trip. The admin client would take turns."""

        async def send(manager: Any) -> list[Any]:
            if any(node is not None and manager.cluster.broker_metadata(node) is None for node in requests):
                await manager.cluster.refresh_metadata()  # A broker has joined since this client connected.
            return [await sent for sent in [manager.send(each, node_id=node) for node, each in requests.items()]]

        return list(self._request(lambda admin: admin._manager.run(send, admin._manager)))

    def _ask_coordinator(self, call: Callable[[Any], KafkaResult]) -> KafkaResult:
        def ask(admin: Any) -> KafkaResult:
            # A cluster elects a group coordinator only when it is first asked for one.
            for _ in range(8):
                with suppress(*_NO_COORDINATOR):
                    return call(admin)
                time.sleep(_RETRY_SECONDS)
            return call(admin)

        return self._request(ask)

    def _request(self, call: Callable[[Any], KafkaResult]) -> KafkaResult:
        with translating_errors(self._settings):
            if self._admin is None:
                options = self._settings.for_kafka_python()
                self._admin = connect_to_any(KafkaAdminClient, **options, request_timeout_ms=TIMEOUT_SECONDS * 1000)
            admin = self._admin
            return call_with_timeout(lambda: call(admin))


def _operations(names: Iterable[str] | None) -> frozenset[str] | None:
    """Whoever is told about a resource may describe it. A list that lacks this comes from a broker that keeps none."""
    operations = frozenset(names or ())
    return operations if "DESCRIBE" in operations else None


def _epoch(given: int | None) -> int:
    return NO_EPOCH if given is None else given


class MissingTopicError(UnavailableError):
    def __init__(self, topic: str) -> None:
        super().__init__(f"The topic '{topic}' is gone.")
        self.topic = topic
