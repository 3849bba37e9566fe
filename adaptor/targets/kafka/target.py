"""Directives out and events in, in the tagged or the plain protocol."""

from __future__ import annotations

import gc
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Directive
from adaptor.core.events import FOREIGN, Cursor, EventDemand, Events, field_of
from adaptor.core.formatting import counted, describe
from adaptor.errors import InputError, UnavailableError
from adaptor.protocol import decode_directive, encode_directive
from adaptor.targets.base import POLL_SECONDS, Backlog, ProbeResult, Target
from adaptor.targets.kafka.attribution import UNSETTLED, OffsetAttribution
from adaptor.targets.kafka.cluster import KafkaCluster
from adaptor.targets.kafka.consumer import EventConsumer, all_bodies, latest_chunks
from adaptor.targets.kafka.readers import RecordBatch
from adaptor.targets.kafka.settings import KafkaSettings

BATCH = 4000
OBJECTS_A_COLLECTION = 10 * BATCH
SURVEY_SECONDS = 2.0
RENEWALS_IN_AN_EXPIRY = 3


class KafkaTarget(Target):
    silence = 300.0
    listens = keeps_directive = True

    def __init__(self, study: str, settings: KafkaSettings) -> None:
        self._study, self._settings = study, settings
        self._cluster = KafkaCluster(settings)
        self._feed = EventConsumer(settings, self._cluster, {})
        self._changes = OffsetAttribution()
        self._prefix = ""
        self._cautions: list[str] = []
        self._directive: Directive | None = None
        self._published = 0.0
        self._usual_thresholds = gc.get_threshold()

    def probe(self, baseline: Configuration) -> ProbeResult:
        settings = self._settings
        with _first_contact():
            partitions = self._cluster.require(settings.topics)
            before, began = self._cluster.ends(partitions), time.monotonic()
            events = events_of(latest_chunks(settings, self._cluster, partitions, SURVEY_SECONDS))
            time.sleep(max(began + SURVEY_SECONDS - time.monotonic(), 0))
            rate = (sum(self._cluster.ends(partitions).values()) - sum(before.values())) / (time.monotonic() - began)
            commands = "exists" if self._cluster.has(settings.commands) else "will be created"
            warnings = self._warnings() if commands == "exists" else []
        events.tags = wire_tags(events, settings) if self._tagged else [UNSETTLED] * len(events)
        findings = [
            f"Kafka at {settings.address} answers.",
            f"{', '.join(settings.topics)}: {counted(len(partitions), 'partition')}, {rate:,.0f} events a second now.",
            f"The topic {settings.commands} {commands}.",
            *warnings,
        ]
        return ProbeResult(findings, events, rate * (settings.workers.fraction if settings.workers else 1))

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        settings = self._settings
        # A batch is thousands of objects that die together. Searching them for cycles took a fifth of the time.
        if 0 < self._usual_thresholds[0] < OBJECTS_A_COLLECTION:
            gc.set_threshold(OBJECTS_A_COLLECTION)
        self._prefix = f"{identity}."
        self._feed = EventConsumer(settings, self._cluster, cursor)
        with _first_contact():
            self._cluster.require(settings.topics)
            self._ensure_commands()
            self._cautions = self._warnings()
            if settings.workers:
                self._cluster.ensure(settings.workers.topic, {})
            self._feed.probe()

    def other_owner(self) -> str | None:
        settings = self._settings
        if not self._tagged:
            return None
        latest = None
        for body in all_bodies(settings, self._cluster, settings.commands):
            with suppress(InputError):
                latest = message if (message := decode_directive(body)).study == self._study else latest
        if latest is None or latest.baseline.tag.startswith(self._prefix):
            return None
        return f"The topic {settings.commands} gives its clients {describe(latest.baseline.configuration)}"

    def apply(self, directive: Directive) -> None:
        after_failure, self._directive = self._directive is None, None
        with self._reconnecting():
            if after_failure:
                self._ensure_commands()
            if self._tagged:
                self._publish(directive)
            else:
                arm = directive.arm_at(0.0)
                self._changes.end(time.time())
                self._cluster.publish(self._settings.commands, [{"value": json.dumps(arm.configuration).encode()}])
                self._changes.begin(arm.tag, self._feed.source_ends(), time.time() + self._settings.settle)
        self._directive = directive

    def poll(self, demand: EventDemand) -> Events:
        with self._reconnecting():
            # Renewed here and not by a thread: a trial then lives only as long as its events are being read.
            due = time.monotonic() - self._published > self._settings.expiry / RENEWALS_IN_AN_EXPIRY
            if due and self._tagged and self._directive and self._directive.split:
                self._publish(self._directive)
            chunks = self._feed.read(BATCH, POLL_SECONDS)
        events = events_of(chunks, with_epochs=self._settings.workers is not None)
        events.tags = self._own_tags(events) if self._tagged else self._tags_by_place(chunks)
        return events

    @property
    def cursor(self) -> Cursor:
        # The stored one stays until a loss is in the journal, or a run that ends before would hide it for good.
        return {} if self._feed.notes else dict(self._feed.cursor)

    @property
    def behind(self) -> str | None:
        return self._feed.behind

    @property
    def lag(self) -> dict[str, Backlog]:
        return self._feed.lag

    def notes(self) -> list[str]:
        notes, self._cautions, self._feed.notes = self._cautions + self._feed.notes, [], []
        return notes

    def close(self) -> None:
        gc.set_threshold(*self._usual_thresholds)
        self._disconnect()

    def _disconnect(self) -> None:
        self._feed.close()
        self._cluster.close()

    @property
    def _tagged(self) -> bool:
        return self._settings.protocol == "tagged"

    def _ensure_commands(self) -> None:
        self._cluster.ensure(self._settings.commands, {"cleanup.policy": "compact"} if self._tagged else {})

    def _warnings(self) -> list[str]:
        topic = self._settings.commands
        if self._tagged and self._cluster.cleanup_policy(topic) not in (None, "compact"):
            return [f"Kafka will in time delete the baseline from {topic}. Set its cleanup.policy to compact."]
        return []

    def _publish(self, directive: Directive) -> None:
        self._published, now, expiry = time.monotonic(), time.time(), self._settings.expiry
        value = encode_directive(
            self._study, directive, prefix=self._prefix, revision=directive.revision, now=now, ttl=expiry
        )
        self._cluster.publish(self._settings.commands, [{"key": self._study.encode(), "value": value}])

    def _own_tags(self, events: Events) -> list[str]:
        tags = wire_tags(events, self._settings)
        own = {tag: own_tag(tag, self._prefix) for tag in set(tags)}
        return [own[tag] for tag in tags]

    def _tags_by_place(self, chunks: list[RecordBatch]) -> list[str]:
        return [
            self._changes.tag_of(chunk.key, offset, stamp)
            for chunk in chunks
            for offset, stamp in zip(chunk.offsets, chunk.times, strict=True)
        ]

    @contextmanager
    def _reconnecting(self) -> Iterator[None]:
        """New connections after every failure: the cursor says where to go on."""
        try:
            yield
        except UnavailableError:
            self._directive = None
            self._disconnect()
            raise


@contextmanager
def _first_contact() -> Iterator[None]:
    try:
        yield
    except UnavailableError as error:
        raise UnavailableError(f"{error} Check target.servers, and whether it needs TLS or SASL.") from None


def events_of(chunks: list[RecordBatch], with_epochs: bool = False) -> Events:
    """The archive keeps an origin once, and only the epoch tells apart two events that were given one offset."""
    events = Events()
    for chunk in chunks:
        key, epoch = chunk.key, f"/{chunk.epoch}" if with_epochs and chunk.epoch > 0 else ""
        events.bodies += chunk.bodies
        events.origins += [f"{key}:{offset}{epoch}" for offset in chunk.offsets]
    return events


def wire_tags(events: Events, settings: KafkaSettings) -> list[str]:
    return [tag if type(tag) is str else "" for tag in field_of(events.decoded.records, settings.tag)]


def own_tag(wire_tag: str, prefix: str) -> str:
    """Another study's tag, or a client's default, is marked so that it can never pass for one of ours."""
    if wire_tag.startswith(prefix):
        return wire_tag[len(prefix) :][:100]
    return FOREIGN + wire_tag[:100] if wire_tag else ""
