"""The ACL operations that each of adaptor's processes needs, and the check that names the missing ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Literal, NamedTuple

from adaptor.errors import UnavailableError
from adaptor.targets.kafka.cluster import KafkaCluster
from adaptor.targets.kafka.failures import AccessDeniedError
from adaptor.targets.kafka.settings import KafkaSettings, Workers


class Right(NamedTuple):
    operation: Literal["Describe", "Read", "Write", "Create"]
    resource: Literal["topic", "group"]
    name: str

    def __str__(self) -> str:
        return f"{self.operation} on the {self.resource} {self.name}"


def actuator_rights(settings: KafkaSettings) -> list[Right]:
    # Only a tagged directive names its sender, so only then does adaptor read the topic, to find another owner.
    reads = [Right("Read", "topic", settings.commands)] if settings.protocol == "tagged" else []
    return [*reads, Right("Write", "topic", settings.commands), Right("Create", "topic", settings.commands)]


def source_rights(settings: KafkaSettings) -> list[Right]:
    if not (workers := settings.workers):
        return [Right("Read", "topic", topic) for topic in settings.topics]
    return [
        *(Right("Describe", "topic", topic) for topic in settings.topics),
        Right("Describe", "group", workers.group_id),
        Right("Read", "topic", workers.topic),
        Right("Create", "topic", workers.topic),
    ]


def worker_rights(settings: KafkaSettings, workers: Workers) -> list[Right]:
    return [
        *(Right("Read", "topic", topic) for topic in settings.topics),
        Right("Read", "group", workers.group_id),
        Right("Write", "topic", workers.topic),
        Right("Create", "topic", workers.topic),
    ]


def missing_rights(cluster: KafkaCluster, rights: Sequence[Right]) -> list[Right]:
    """Asks the brokers, and changes nothing. Create is needed only for a topic that is known not to exist."""
    topics = cluster.topic_access(sorted({each.name for each in rights if each.resource == "topic"}))

    def is_missing(right: Right) -> bool:
        if right.operation == "Create":
            return topics[right.name].exists is False and not cluster.may_create(right.name)
        allowed = topics[right.name].operations if right.resource == "topic" else cluster.group_operations(right.name)
        return allowed is not None and right.operation.upper() not in allowed

    return list(filter(is_missing, rights))


def require_rights(settings: KafkaSettings, cluster: KafkaCluster, rights: Sequence[Right]) -> None:
    if missing := missing_rights(cluster, rights):
        user = f"the user {settings.username}" if settings.username else "this client"
        raise AccessDeniedError(f"Kafka at {settings.address} denies access. Grant {user} {listed(missing)}.")


@contextmanager
def naming_missing_rights(settings: KafkaSettings, cluster: KafkaCluster, rights: Sequence[Right]) -> Iterator[None]:
    """Kafka's refusal does not say which operation it denies. This finds out, for a right that is revoked in a run."""
    try:
        yield
    except AccessDeniedError:
        with suppress(UnavailableError):
            require_rights(settings, cluster, rights)
        raise


def listed(rights: Sequence[Right]) -> str:
    *others, last = map(str, rights)
    return f"{', '.join(others)} and {last}" if others else last
