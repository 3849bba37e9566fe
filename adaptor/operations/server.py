"""The HTTP server for Prometheus scrapes and health probes."""

from __future__ import annotations

import errno
import json
import logging
import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector
from prometheus_client.registry import Collector

from adaptor.errors import AdaptorError, InputError
from adaptor.operations.health import Heartbeat
from adaptor.study.operations import Address

POLL_SECONDS = 0.1

logger = logging.getLogger("adaptor")


class _Server(ThreadingTCPServer):
    daemon_threads = True
    # On Windows this would let two runs share a port.
    allow_reuse_address = os.name != "nt"
    request_queue_size = 64

    def __init__(self, address: Address, registry: CollectorRegistry, heartbeat: Heartbeat) -> None:
        self.registry, self.heartbeat = registry, heartbeat
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        super().__init__(tuple(address), _Handler)  # type: ignore[arg-type]

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):
            logger.exception("A request for the metrics failed.")


class _Handler(MetricsHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            self.registry = self.server.registry
            super().do_GET()
        elif path in ("/healthz", "/readyz"):
            health = self.server.heartbeat.health()
            healthy = health.alive if path == "/healthz" else health.ready
            self._send_json(200 if healthy else 503, asdict(health))
        else:
            self._send_json(404, {"paths": ["/metrics", "/healthz", "/readyz"]})

    def _send_json(self, status: int, document: object) -> None:
        body = json.dumps(document).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def serve_metrics(address: Address, metrics: Collector, heartbeat: Heartbeat) -> Iterator[None]:
    # Not the global registry, which belongs to a program that calls adaptor.run.
    registry = CollectorRegistry(auto_describe=False)
    registry.register(metrics)
    ProcessCollector(registry=registry)
    with _bind(address, registry, heartbeat) as server:
        threading.Thread(target=server.serve_forever, args=[POLL_SECONDS], name="adaptor-metrics", daemon=True).start()
        try:
            logger.info("Metrics are at http://%s/metrics.", address)
            yield
        finally:
            server.shutdown()


def _bind(address: Address, registry: CollectorRegistry, heartbeat: Heartbeat) -> _Server:
    advice = "Give another with --metrics or operations.metrics."
    try:
        return _Server(address, registry, heartbeat)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise AdaptorError(
                f"The metrics cannot be served on {address}: the port is in use, perhaps by another run. {advice}"
            ) from None
        raise InputError(f"The metrics cannot be served on {address}: {error.strerror}. {advice}") from None
