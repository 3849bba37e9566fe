"""Creating kafka-python clients that leave nothing running after a failure."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from kafka import KafkaProducer
from kafka.errors import KafkaError


class Producer(KafkaProducer):  # type: ignore[misc]
    """Ignores errors in `flush`, which `close` calls. Otherwise the producer would stay open and send old messages."""

    def flush(self, timeout: float | None = None) -> None:
        with suppress(KafkaError):
            super().flush(timeout)


def connect(client_class: Any, **options: Any) -> Any:
    """Returns `client_class(**options)`. If that fails, closes the thread and sockets that kafka-python would leak."""
    networks = []

    def open_network(**settings: Any) -> Any:
        networks.append(client_class.DEFAULT_CONFIG["kafka_client"](**settings))
        return networks[-1]

    try:
        return client_class(**options, kafka_client=open_network)
    except BaseException:
        for network in networks:
            with suppress(Exception):
                network.close()
        raise
