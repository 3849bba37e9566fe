"""The machinery behind the server fixtures in conftest.py."""

import atexit
import socket
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT))

from scripts.services import Elasticsearch, Kafka, KafkaCluster, machine, missing_tools, shared_folder  # noqa: E402

__all__ = [
    "ROOT",
    "Elasticsearch",
    "Kafka",
    "free_ports",
    "need_tools",
    "private",
    "private_cluster",
    "server_folder",
    "shared",
]


def free_ports(count):
    """The first of `count` that no other test process is given, even while nothing listens on them."""
    # The UDP port of that number is the reservation, which the system drops with this process.
    reservation = socket.socket(type=socket.SOCK_DGRAM)
    atexit.register(reservation.close)
    for _ in range(100):
        first = machine.free_ports(count)
        with suppress(OSError):
            reservation.bind((machine.HOST, first))
            return first
    raise AssertionError("no port could be reserved")


def need_tools():
    if problem := missing_tools():
        pytest.skip(f"No real server can be started: {problem}")


def shared(kind):
    """The server that `make services` or `make test` started."""
    server = kind(shared_folder() / kind.name.lower())
    if not server.pid:
        need_tools()
        pytest.skip(f"{kind.name} is not running: use `make test`, or run `make services` first")
    server.wait_until_ready()
    return server


@contextmanager
def server_folder():
    """Not tmp_path: under root, Elasticsearch runs as a user who cannot enter that."""
    with tempfile.TemporaryDirectory(prefix="adaptor-test-", dir=shared_folder().parent) as folder:
        Path(folder).chmod(0o711)
        yield Path(folder)


@contextmanager
def private(kind, settings=None):
    """A running server for one test alone, on free ports, with `settings` added to the usual ones."""
    need_tools()
    with server_folder() as folder:
        server = kind(folder, free_ports(kind.port_count), settings, short_lived=True)
        try:
            server.start()
            yield server
        finally:
            server.stop()


@contextmanager
def private_cluster(settings=None):
    """Three running Kafka brokers that enforce ACLs."""
    need_tools()
    with server_folder() as folder:
        cluster = KafkaCluster(folder, [free_ports(5) for _ in range(3)], settings)
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop()
