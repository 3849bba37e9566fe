"""The topics that adaptor creates: their replicas and configs, and warnings about an existing one that is weaker."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress

from adaptor.core.formatting import counted
from adaptor.errors import InputError
from adaptor.targets.kafka.cluster import KafkaCluster
from adaptor.targets.kafka.failures import AccessDeniedError, ConfigRefusedError, TooFewBrokersError
from adaptor.targets.kafka.settings import DEFAULT_REPLICAS, KafkaSettings

COMPACTED = {"cleanup.policy": "compact"}
# A plain command has no key, so it cannot be compacted.
KEPT_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
# Kafka never compacts the segment that it writes to, and by default keeps that open for a week or 1 GiB.
PROMPT_COMPACTION = {
    "segment.ms": "600000",
    "segment.bytes": str(2**20),
    "min.cleanable.dirty.ratio": "0.1",
    "min.compaction.lag.ms": "0",
}
SLOW_COMPACTION_HOURS = 24
SLOW_COMPACTION_BYTES = 8 * 2**20


def ensure_commands_topic(settings: KafkaSettings, cluster: KafkaCluster) -> None:
    if settings.protocol == "plain":
        _ensure(settings, cluster, settings.commands, KEPT_FOR_EVER)
        return
    try:
        _ensure(settings, cluster, settings.commands, COMPACTED | PROMPT_COMPACTION)
    except ConfigRefusedError:
        # A managed service may forbid small segments. They only make a client's start quicker.
        _ensure(settings, cluster, settings.commands, COMPACTED)


def ensure_sample_topic(settings: KafkaSettings, cluster: KafkaCluster) -> None:
    if settings.workers:
        _ensure(settings, cluster, settings.workers.topic, {})


def _ensure(settings: KafkaSettings, cluster: KafkaCluster, topic: str, configs: Mapping[str, str]) -> None:
    if cluster.has(topic):
        return
    # Kafka's metadata omit a broker that is down, though it can be given a replica. So try, instead of counting them.
    choices = [settings.replicas] if settings.replicas else range(DEFAULT_REPLICAS, 0, -1)
    for replicas in choices:
        with suppress(TooFewBrokersError):
            cluster.create(topic, replicas, {**configs, "min.insync.replicas": str(_min_insync(settings, replicas))})
            return
    raise InputError(
        f"{settings.table}.replicas: Kafka at {settings.address} has too few brokers for "
        f"{counted(choices[-1], 'replica')} of {topic}."
    )


def _min_insync(settings: KafkaSettings, replicas: int) -> int:
    """By default 2, unless the loss of one broker would then stop the writes."""
    return settings.min_insync_replicas or (2 if replicas > 2 else 1)


def topic_warnings(settings: KafkaSettings, cluster: KafkaCluster, topic: str) -> list[str]:
    """`topic` is the commands topic or the sample topic, and exists."""
    replicas, brokers = cluster.replication(topic)
    wanted, warnings = settings.replicas or min(DEFAULT_REPLICAS, brokers), []
    is_commands = topic == settings.commands
    if replicas < wanted:
        risk = "adaptor cannot withdraw a trial, and a new client gets no baseline" if is_commands else "no trial runs"
        warnings.append(
            f"The topic {topic} has {counted(replicas, 'replica')}. While {'that is' if replicas == 1 else 'they are'} "
            f"down, {risk}. Give it {wanted} with kafka-reassign-partitions."
        )
    try:
        configs = cluster.topic_configs(topic)
    except AccessDeniedError:
        unknown = "that Kafka keeps the baseline" if is_commands else "its min.insync.replicas"
        return [*warnings, f"Without the right DescribeConfigs on the topic {topic}, adaptor cannot check {unknown}."]
    warnings += _insync_warnings(topic, int(configs.get("min.insync.replicas", 1)), replicas, settings)
    return warnings + (_retention_warnings(topic, configs, settings.protocol == "tagged") if is_commands else [])


def _insync_warnings(topic: str, found: int, replicas: int, settings: KafkaSettings) -> list[str]:
    wanted = _min_insync(settings, replicas)
    if found < wanted <= replicas:
        risk = "The loss of one broker can lose a message that Kafka has acknowledged"
    elif found > replicas:
        risk = "That asks for more replicas than exist, so Kafka may refuse every write"
    elif found > wanted and found >= replicas:
        risk = "With one replica down, nothing can be written to it"
    else:
        return []
    has = f"min.insync.replicas = {found} and {counted(replicas, 'replica')}"
    return [f"The topic {topic} has {has}. {risk}. Set min.insync.replicas to {wanted}."]


def _retention_warnings(topic: str, configs: Mapping[str, str], is_tagged: bool) -> list[str]:
    def limit(key: str) -> float:
        return value if (value := int(configs.get(key, -1))) >= 0 else math.inf

    policy = configs.get("cleanup.policy", "delete")
    if "delete" in policy and min(limit("retention.ms"), limit("retention.bytes")) < math.inf:
        fix = "cleanup.policy to compact" if is_tagged else "retention.ms and retention.bytes to -1"
        return [f"Kafka will in time delete the baseline from {topic}. Set its {fix}."]
    if not is_tagged:
        return []
    slow = "A new client must first read every directive since then"
    if "compact" not in policy:
        return [f"Kafka has never compacted {topic}. {slow}. Set its cleanup.policy to compact."]
    hours = min(limit("segment.ms"), limit("max.compaction.lag.ms")) / 3_600_000
    if hours > SLOW_COMPACTION_HOURS and limit("segment.bytes") > SLOW_COMPACTION_BYTES:
        fix = f"Set its segment.ms to {PROMPT_COMPACTION['segment.ms']}"
        return [f"Kafka may not have compacted {topic} for {hours:,.0f} hours. {slow}. {fix}."]
    return []
