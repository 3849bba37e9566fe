"""The Kafka actuator, which publishes directives, and the Kafka source, which consumes events.

In the tagged protocol, each event names its arm. In the plain protocol, the source infers the arm from the event's
offset and timestamp.
"""

from __future__ import annotations

import gc
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Directive
from adaptor.core.events import Cursor, Decoded, EventDemand, Events, field_of
from adaptor.core.formatting import counted, describe
from adaptor.errors import InputError, UnavailableError
from adaptor.protocol import decode_directive, encode_directive
from adaptor.study import Study
from adaptor.targets.base import POLL_SECONDS, UNSETTLED, Actuator, Backlog, EventSource, ProbeResult, Target, own_tag
from adaptor.targets.kafka.attribution import OffsetAttribution
from adaptor.targets.kafka.cluster import KafkaCluster
from adaptor.targets.kafka.consumer import EventConsumer, all_bodies, latest_batches
from adaptor.targets.kafka.decoding import BatchDecoder
from adaptor.targets.kafka.failures import KafkaResult
from adaptor.targets.kafka.own_topics import ensure_commands_topic, ensure_sample_topic, topic_warnings
from adaptor.targets.kafka.readers import RecordBatch
from adaptor.targets.kafka.rights import (
    Right,
    actuator_rights,
    listed,
    missing_rights,
    naming_missing_rights,
    require_rights,
    source_rights,
    worker_rights,
)
from adaptor.targets.kafka.settings import KafkaSettings, settings_of

BATCH = 4000
GC_THRESHOLD = 10 * BATCH
PROBE_SECONDS = 2.0
RENEWALS_PER_EXPIRY = 3


def open_target(study: Study) -> Target:
    return kafka_target(study.name, settings_of(study))


def open_source(study: Study) -> EventSource:
    return KafkaSource(KafkaConnection(settings_of(study)))


def open_actuator(study: Study) -> Actuator:
    return KafkaActuator(study.name, KafkaConnection(settings_of(study)))


def kafka_target(study: str, settings: KafkaSettings) -> Target:
    connection = KafkaConnection(settings)
    return Target(KafkaSource(connection), KafkaActuator(study, connection))


class KafkaConnection:
    """The cluster that a source and an actuator share. After a failure of either, both reconnect."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings, self.cluster, self.tagged = settings, KafkaCluster(settings), settings.protocol == "tagged"
        self.on_failure: list[Callable[[], None]] = []
        self.rights: list[Right] = []
        """What its source and its actuator need, so that one message can name all that is missing."""

    @contextmanager
    def reset_on_failure(self) -> Iterator[None]:
        try:
            with naming_missing_rights(self.settings, self.cluster, self.rights):
                yield
        except UnavailableError:
            for reset in (*self.on_failure, self.cluster.close):
                reset()
            raise

    def at_start(self, call: Callable[[], KafkaResult]) -> KafkaResult:
        """Makes a call whose failure would end the process, so it waits while the cluster replaces a lost broker."""

        def attempt() -> KafkaResult:
            with self.reset_on_failure():
                return call()

        return self.cluster.through_failover(attempt)

    def require_rights(self, rights: list[Right]) -> None:
        require_rights(self.settings, self.cluster, rights)


class KafkaActuator(Actuator):
    keeps_directive = True

    def __init__(self, study: str, connection: KafkaConnection) -> None:
        self._connection, self._settings, self._cluster = connection, connection.settings, connection.cluster
        self._study, self._prefix, self._published = study, "", 0.0
        self._directive: Directive | None = None
        """None before the first directive and after a failure."""
        self._rights, self._has_applied = actuator_rights(self._settings), False
        connection.on_failure.append(self._forget_directive)
        connection.rights += self._rights

    def probe(self, baseline: Configuration) -> ProbeResult:
        def probe() -> list[str]:
            self._connection.require_rights(self._rights)
            return _own_topic_findings(self._settings, self._cluster, self._settings.commands)

        return ProbeResult(self._connection.at_start(probe))

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        def start() -> None:
            self._connection.require_rights(self._rights)
            ensure_commands_topic(self._settings, self._cluster)
            self.add_notes(*topic_warnings(self._settings, self._cluster, self._settings.commands))

        self._prefix = f"{identity}."
        self._connection.at_start(start)

    def other_owner(self) -> str | None:
        return self._connection.at_start(self._other_owner) if self._connection.tagged else None

    def apply(self, directive: Directive) -> None:
        # A command such as `abort` sends this one directive, and has no loop that would try again.
        is_first, self._has_applied = not self._has_applied, True
        if is_first and not directive.split:
            self._connection.at_start(lambda: self._apply(directive))
        else:
            with self._connection.reset_on_failure():
                self._apply(directive)

    def keep_alive(self) -> None:
        due = time.monotonic() - self._published > self._settings.expiry / RENEWALS_PER_EXPIRY
        if due and self._connection.tagged and self._directive and self._directive.split:
            with self._connection.reset_on_failure():
                self._publish(self._directive)

    def close(self) -> None:
        self._cluster.close()

    def _forget_directive(self) -> None:
        self._directive = None

    def _other_owner(self) -> str | None:
        settings, latest = self._settings, None
        for body in all_bodies(settings, self._cluster, settings.commands):
            with suppress(InputError):
                latest = message if (message := decode_directive(body)).study == self._study else latest
        if latest is None or latest.baseline.tag.startswith(self._prefix):
            return None
        return f"The topic {settings.commands} gives its clients {describe(latest.baseline.configuration)}"

    def _apply(self, directive: Directive) -> None:
        after_failure, self._directive = self._directive is None, None
        if after_failure:
            ensure_commands_topic(self._settings, self._cluster)
        self._publish(directive)
        self._directive = directive

    def _publish(self, directive: Directive) -> None:
        self._published, now, expiry = time.monotonic(), time.time(), self._settings.expiry
        if self._connection.tagged:
            value = encode_directive(
                self._study, directive, prefix=self._prefix, revision=directive.revision, now=now, ttl=expiry
            )
            message = {"key": self._study.encode(), "value": value}
        else:
            message = {"value": json.dumps(directive.arm_at(0.0).configuration).encode()}
        self._cluster.publish(self._settings.commands, [message])


class KafkaSource(EventSource):
    no_data_timeout = 300.0
    is_passive = True

    def __init__(self, connection: KafkaConnection) -> None:
        self._connection, self._settings, self._cluster = connection, connection.settings, connection.cluster
        self._consumer = EventConsumer(self._settings, self._cluster, {})
        self.observes_settling = not connection.tagged
        self._attribution, self._prefix, self._gc_thresholds = OffsetAttribution(), "", gc.get_threshold()
        # `start` replaces the consumer. A closed one reconnects at its cursor.
        connection.on_failure.append(lambda: self._consumer.close())
        connection.rights += source_rights(self._settings)

    def probe(self, baseline: Configuration) -> ProbeResult:
        findings, batches, rate = self._connection.at_start(self._probe)
        decoder = BatchDecoder(self._settings, is_sample=True)
        findings += decoder.probe()
        events = events_of(decoder.decode(batches))
        events.tags = wire_tags(events, self._settings) if self._connection.tagged else [UNSETTLED] * len(events)
        return ProbeResult(findings, events, rate, in_time_order=False)

    def _probe(self) -> tuple[list[str], list[RecordBatch], float]:
        """Returns the findings, the latest records, and the events a second that would reach the loop."""
        settings, cluster, workers = self._settings, self._cluster, self._settings.workers
        self._connection.require_rights(self._connection.rights)
        partitions = cluster.require(settings.topics)
        # The workers may have a user of their own. This one then need not read the events.
        lacking = missing_rights(cluster, worker_rights(settings, workers)) if workers else []
        readable = [each for each in partitions if Right("Read", "topic", each.topic) not in lacking]
        before, began = cluster.ends(partitions), time.monotonic()
        batches = latest_batches(settings, cluster, readable, PROBE_SECONDS) if readable else []
        time.sleep(max(began + PROBE_SECONDS - time.monotonic(), 0))
        rate = (sum(cluster.ends(partitions).values()) - sum(before.values())) / (time.monotonic() - began)
        findings = [
            f"Kafka at {settings.address} answers.",
            f"{', '.join(settings.topics)}: {counted(len(partitions), 'partition')}, {rate:,.0f} events a second now.",
        ]
        if workers:
            findings += _own_topic_findings(settings, cluster, workers.topic)
        if lacking:
            findings.append(f"A worker needs another user, since this one lacks {listed(lacking)}.")
        fraction = workers.fraction if workers else 1
        return findings, batches, rate * fraction

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        settings = self._settings
        # A batch is thousands of objects that are freed together. Searching them for cycles took a fifth of the time.
        if 0 < self._gc_thresholds[0] < GC_THRESHOLD:
            gc.set_threshold(GC_THRESHOLD)
        self._prefix, self._consumer = f"{identity}.", EventConsumer(settings, self._cluster, cursor)
        self._connection.at_start(self._start)

    def _start(self) -> None:
        settings, cluster = self._settings, self._cluster
        self._connection.require_rights(self._connection.rights)
        cluster.require(settings.topics)
        ensure_sample_topic(settings, cluster)
        self._consumer.probe()
        if settings.workers:
            self.add_notes(*topic_warnings(settings, cluster, settings.workers.topic))

    def before_apply(self, directive: Directive) -> None:
        self._attribution.end(time.time())

    def after_apply(self, directive: Directive) -> None:
        self.directive = directive
        if not self._connection.tagged:
            with self._connection.reset_on_failure():
                ends = self._consumer.source_ends()
            self.settled_at = max(time.time() + self._settings.settle, self.settled_at)
            self._attribution.begin(directive.arm_at(0.0).tag, ends, self.settled_at)

    def poll(self, demand: EventDemand) -> Events:
        with self._connection.reset_on_failure():
            batches = self._consumer.read(BATCH, POLL_SECONDS)
        events = events_of(batches, with_epochs=self._settings.workers is not None)
        events.tags = self._own_tags(events) if self._connection.tagged else self._tags_by_offset(batches)
        return events

    @property
    def cursor(self) -> Cursor:
        # Keep the stored cursor until a loss of events is in the journal. A run that ended earlier would hide the loss.
        return {} if self._consumer.notes else dict(self._consumer.cursor)

    @property
    def behind(self) -> str | None:
        return self._consumer.behind

    @property
    def lag(self) -> dict[str, Backlog]:
        return self._consumer.lag

    def notes(self) -> list[str]:
        notes, self._consumer.notes = self._consumer.notes, []
        return [*super().notes(), *notes]

    def close(self) -> None:
        gc.set_threshold(*self._gc_thresholds)
        self._consumer.close()
        self._cluster.close()

    def _own_tags(self, events: Events) -> list[str]:
        tags = wire_tags(events, self._settings)
        own = {tag: own_tag(tag, self._prefix) for tag in set(tags)}
        return list(map(own.__getitem__, tags))

    def _tags_by_offset(self, batches: list[RecordBatch]) -> list[str]:
        return [
            self._attribution.tag_of(batch.key, offset, timestamp)
            for batch in batches
            for offset, timestamp in zip(batch.offsets, batch.times, strict=True)
        ]


def _own_topic_findings(settings: KafkaSettings, cluster: KafkaCluster, topic: str) -> list[str]:
    if not cluster.has(topic):
        return [f"The topic {topic} will be created."]
    return [f"The topic {topic} exists.", *(f"Warning: {each}" for each in topic_warnings(settings, cluster, topic))]


def events_of(batches: list[RecordBatch], with_epochs: bool = False) -> Events:
    """The archive stores each origin once. `with_epochs` adds the leader epoch, since an offset can be reused."""
    events = Events()
    for batch in batches:
        key, epoch = batch.key, f"/{batch.epoch}" if with_epochs and batch.epoch > 0 else ""
        events.bodies += batch.bodies
        events.origins += [f"{key}:{offset}{epoch}" for offset in batch.offsets]
    if all(batch.records for batch in batches):
        events.decoded = Decoded(list(chain.from_iterable(batch.records for batch in batches)), [None] * len(events))
    return events


def wire_tags(events: Events, settings: KafkaSettings) -> list[str]:
    return [tag if type(tag) is str else "" for tag in field_of(events.decoded.records, settings.tag)]
