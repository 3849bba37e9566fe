"""Creating kafka-python clients that leave nothing running after a failure."""

from __future__ import annotations

import random
import threading
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from kafka import KafkaProducer
from kafka.errors import KafkaError

from adaptor.client.tokens import TokenProvider

_HEAD_START_SECONDS = 0.5


class Producer(KafkaProducer):  # type: ignore[misc]
    """Ignores errors in `flush`, which `close` calls. Otherwise the producer would stay open and send old messages."""

    def flush(self, timeout: float | None = None) -> None:
        with suppress(KafkaError):
            super().flush(timeout)


def connect(client_class: Any, **options: Any) -> Any:
    """Returns `client_class(**options)`. If that fails, closes the thread and sockets that kafka-python would leak."""
    if isinstance(provider := options.get("sasl_oauth_token_provider"), TokenProvider):
        provider.current()  # kafka-python would report its error as a timeout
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


def connect_to_any(client_class: Any, bootstrap_servers: str | Sequence[str], **options: Any) -> Any:
    """Like `connect`, through the first server that answers. kafka-python alone would spend its timeout on a hung one.

    Each server gets a head start, after which the next one is tried as well. If all fail, raises the last error.
    """
    servers = bootstrap_servers.split(",") if isinstance(bootstrap_servers, str) else list(bootstrap_servers)
    random.shuffle(servers)
    outcomes: SimpleQueue[Any] = SimpleQueue()
    first = threading.Lock()

    def attempt(server: str) -> None:
        try:
            client = connect(client_class, bootstrap_servers=server.strip(), **options)
        except Exception as error:
            outcomes.put(error)
            return
        if first.acquire(blocking=False):
            outcomes.put(client)
        else:
            with suppress(Exception):
                client.close()

    unfinished = len(servers)
    while True:
        if servers:
            threading.Thread(target=attempt, args=[servers.pop()], name="adaptor-connect", daemon=True).start()
        try:
            outcome = outcomes.get(timeout=_HEAD_START_SECONDS if servers else None)
        except Empty:
            continue
        if not isinstance(outcome, Exception):
            return outcome
        if not (unfinished := unfinished - 1):
            raise outcome
