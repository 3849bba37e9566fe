"""Sends CrowdNav's trips to Kafka."""

from __future__ import annotations

import contextlib
import json
import logging
import threading
from typing import Any

from kafka import KafkaAdminClient
from kafka.errors import KafkaError, TopicAlreadyExistsError

from adaptor.client.connecting import Producer
from adaptor.errors import AdaptorError

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 10


class Reporter:
    def __init__(self, servers: str, topic: str) -> None:
        """Creates the topic if it is missing."""
        options = {
            "bootstrap_servers": servers,
            "client_id": "crowdnav",
            "bootstrap_timeout_ms": _TIMEOUT_SECONDS * 1000,
            "reconnect_backoff_max_ms": 1000,
        }
        try:
            with contextlib.closing(KafkaAdminClient(**options)) as admin:
                if topic not in admin.list_topics():
                    with contextlib.suppress(TopicAlreadyExistsError):
                        admin.create_topics({topic: {}}, wait_for_metadata=True)
            # Idempotence is off: after one refusal, an idempotent producer fails every trip, even those it has queued.
            # In exchange, a batch whose acknowledgement is lost is sent twice.
            self._producer = Producer(
                **options,
                enable_idempotence=False,
                max_in_flight_requests_per_connection=1,
                linger_ms=20,
                max_block_ms=_TIMEOUT_SECONDS * 1000,
            )
        except (KafkaError, ValueError) as error:
            raise AdaptorError(f"CrowdNav cannot open the topic '{topic}' at {servers}: {error}") from None
        self._topic = topic
        self._failing = False
        self._completed = threading.Condition()
        self._lost = 0
        self.sent = 0
        self.acknowledged = 0

    def send(self, event: dict[str, Any]) -> None:
        """While Kafka is unreachable, the producer queues a trip for two minutes, and then drops it."""
        self.sent += 1
        try:
            delivery = self._producer.send(self._topic, json.dumps(event).encode())
        except KafkaError as error:
            self._fail(error)
        else:
            delivery.add_callback(self._succeed).add_errback(self._fail)

    def close(self) -> None:
        # Not `flush`, which returns early when a refused batch is split and sent again.
        with self._completed:
            self._completed.wait_for(lambda: self.acknowledged + self._lost >= self.sent, _TIMEOUT_SECONDS)
        self._producer.close(0)

    def _succeed(self, _: object) -> None:
        self._failing = False
        with self._completed:
            self.acknowledged += 1
            self._completed.notify()

    def _fail(self, error: Exception) -> None:
        if not self._failing:
            self._failing = True
            log.warning("Trips do not reach '%s': %s", self._topic, error)
        with self._completed:
            self._lost += 1
            self._completed.notify()
