"""Making one of kafka-python's clients."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from kafka import KafkaProducer
from kafka.errors import KafkaError


class Producer(KafkaProducer):  # type: ignore[misc]
    """`close` flushes first. If that raised, the producer would live on, and send later what was given up."""

    def flush(self, timeout: float | None = None) -> None:
        with suppress(KafkaError):
            super().flush(timeout)


def connect(kind: Any, **options: Any) -> Any:
    """A constructor that fails leaves a thread and its sockets behind, which a long outage would pile up."""
    networks = []

    def open_network(**settings: Any) -> Any:
        networks.append(kind.DEFAULT_CONFIG["kafka_client"](**settings))
        return networks[-1]

    try:
        return kind(**options, kafka_client=open_network)
    except BaseException:
        for network in networks:
            with suppress(Exception):
                network.close()
        raise
