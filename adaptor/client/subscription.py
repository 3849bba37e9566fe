"""A thread that follows a Kafka topic from its beginning, and reconnects for ever."""

from __future__ import annotations

import heapq
import logging
import re
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaTimeoutError

from adaptor.client.connecting import connect_to_any
from adaptor.errors import InputError, UnavailableError

log = logging.getLogger("adaptor.client.subscription")

_POLL_MS = 200
_REQUEST_TIMEOUT_MS = 3000
_PROBE_SECONDS = 5
_RETRY_SECONDS = 1
_CLOSE_SECONDS = 5
# kafka-python 2 has another name for the first timeout, and takes none in a request for offsets.
_IS_VERSION_2 = "bootstrap_timeout_ms" not in KafkaConsumer.DEFAULT_CONFIG
_TIMEOUTS = ("api_version_auto_timeout_ms", "request_timeout_ms") if _IS_VERSION_2 else ("bootstrap_timeout_ms",)
_OFFSETS_TIMEOUT = {} if _IS_VERSION_2 else {"timeout_ms": _REQUEST_TIMEOUT_MS}
_DEFAULT_OPTIONS = {
    **dict.fromkeys(_TIMEOUTS, _REQUEST_TIMEOUT_MS),
    "client_id": "adaptor-client",
    "reconnect_backoff_max_ms": 1000,
    "metadata_max_age_ms": 10_000,
    "metrics_enabled": False,
}
_FIXED_OPTIONS = {
    "group_id": None,
    "enable_auto_commit": False,
    # A topic that the broker creates automatically would not be compacted.
    "allow_auto_create_topics": False,
    # A lost position is an error, after which the topic is read again from its beginning.
    "auto_offset_reset": "none",
    "key_deserializer": None,
    "value_deserializer": None,
}


class Subscription:
    def __init__(
        self,
        servers: str | Sequence[str],
        topic: str,
        deliver: Callable[[list[bytes | None]], None],
        key: bytes | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Each time the topic's end is reached, calls `deliver` with the new values, oldest first.

        If `key` is given, only the messages with that key are delivered. `options` go to KafkaConsumer.
        """
        if not servers:
            raise InputError("The address of a Kafka server is missing.")
        if not isinstance(topic, str) or not re.fullmatch(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}", topic):
            raise InputError(f"{topic!r} is not a Kafka topic's name, which has letters, digits, '.', '_' and '-'.")
        fixed = {**_FIXED_OPTIONS, "bootstrap_servers": servers}
        for name in options or {}:
            if name in fixed or name == "kafka_client":
                raise InputError(f"The option '{name}' is the client's own to set.")
            if name not in KafkaConsumer.DEFAULT_CONFIG:
                raise InputError(f"kafka-python's consumer has no option '{name}'.")
        defaults = {name: value for name, value in _DEFAULT_OPTIONS.items() if name in KafkaConsumer.DEFAULT_CONFIG}
        self._options = {**defaults, **(options or {}), **fixed}
        self._servers, self._topic, self._key, self._deliver = servers, topic, key, deliver
        self._last_error = ""
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="adaptor-client", daemon=True)
        self.connected = False

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(_CLOSE_SECONDS)

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                with closing(connect_to_any(KafkaConsumer, **self._options)) as consumer:
                    self._follow(consumer)
            except Exception as error:
                self.connected = False
                if str(error) != self._last_error and not self._closing.is_set():
                    self._last_error = str(error)
                    log.warning("Cannot read '%s' at %s, and will keep trying: %s", self._topic, self._servers, error)
            self._closing.wait(_RETRY_SECONDS)
        self.connected = False

    def _follow(self, consumer: Any) -> None:
        """Returns when the subscription is closed, or when the topic's partitions change and it must be read again."""
        # Assign a partition first, or the consumer would fetch the metadata of every topic in the cluster.
        first = [TopicPartition(self._topic, 0)]
        consumer.assign(first)
        _ends(consumer, first)
        numbers = consumer.partitions_for_topic(self._topic)
        partitions = [TopicPartition(self._topic, number) for number in sorted(numbers)]
        consumer.assign(partitions)
        for partition, offset in consumer.beginning_offsets(partitions, **_OFFSETS_TIMEOUT).items():
            consumer.seek(partition, offset)
        self._read_to(consumer, _ends(consumer, partitions), {})
        self.connected = True
        if self._last_error:
            self._last_error = ""
            log.info("Reading '%s' at %s.", self._topic, self._servers)
        probed_at = time.monotonic()
        while not self._closing.is_set() and consumer.partitions_for_topic(self._topic) == numbers:
            if polled := consumer.poll(_POLL_MS):
                self._read_to(consumer, {partition: consumer.highwater(partition) or 0 for partition in polled}, polled)
            if time.monotonic() - probed_at > _PROBE_SECONDS:
                # To `poll`, a broker that is gone looks like a quiet topic.
                _ends(consumer, partitions)
                probed_at = time.monotonic()

    def _read_to(self, consumer: Any, ends: dict[Any, int], polled: dict[Any, list[Any]]) -> None:
        """Reads up to `ends` before delivering anything, because a later message may supersede an earlier one."""
        found: dict[Any, list[tuple[int, bytes | None]]] = {}
        last_record_at = time.monotonic()
        while True:
            for partition, records in polled.items():
                last_record_at = time.monotonic()
                wanted = ((record.timestamp, record.value) for record in records if self._key in (None, record.key))
                found.setdefault(partition, []).extend(wanted)
            if all((consumer.position(partition, _POLL_MS) or 0) >= end for partition, end in ends.items()):
                break
            if self._closing.is_set() or time.monotonic() - last_record_at > _PROBE_SECONDS:
                raise UnavailableError("its messages do not arrive")
            polled = consumer.poll(_POLL_MS)
        # Merge by timestamp, keeping offset order within a partition. A key can move when partitions are added.
        if values := [value for _, value in heapq.merge(*found.values(), key=lambda entry: entry[0])]:
            self._deliver(values)


def _ends(consumer: Any, partitions: list[Any]) -> dict[Any, int]:
    try:
        return dict(consumer.end_offsets(partitions, **_OFFSETS_TIMEOUT))
    except KafkaTimeoutError:
        raise UnavailableError("the topic does not exist, or its broker does not answer") from None
