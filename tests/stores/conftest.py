import fcntl
import os
import shutil
from collections import defaultdict
from contextlib import ExitStack, closing, suppress
from uuid import uuid4

import opensearchpy
import pytest
from elasticsearch import Elasticsearch

from adaptor.stores import memory, open_store
from servers import free_ports, need_tools
from stores.proxy import proxy
from systems import study

from scripts.services import OpenSearch, machine, shared_folder  # isort: skip


@pytest.fixture(scope="session")
def opensearch():
    """One node for all test processes: the first that needs it starts it, and the last to finish ends it."""
    need_tools()
    folder = shared_folder().parent / f"adaptor-test-{os.environ.get('PYTEST_XDIST_TESTRUNUID') or uuid4().hex}"
    machine.claim_folder(folder)
    with (folder / "users").open("w") as users:
        with machine.locked(folder):
            fcntl.flock(users, fcntl.LOCK_SH)
            if not (folder / "port").exists():
                (folder / "port").write_text(str(free_ports(OpenSearch.port_count)))
        server = OpenSearch(folder / "node", int((folder / "port").read_text()), short_lived=True)
        try:
            server.start()
            yield server
        finally:
            with machine.locked(folder), suppress(BlockingIOError):
                fcntl.flock(users, fcntl.LOCK_UN)
                fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
                server.stop()
                shutil.rmtree(folder)
            server.detach()


@pytest.fixture
def product(request):
    """The kind of server behind `elastic` and `client`. A test may be parametrized with it, or through `table`."""
    parameters = request.node.callspec.params if hasattr(request.node, "callspec") else {}
    return "opensearch" if parameters.get("table") == "opensearch" else "elasticsearch"


@pytest.fixture
def server_url(request, product, elasticsearch_patience):
    if product == "opensearch":
        return request.getfixturevalue("opensearch").url
    return request.getfixturevalue("elasticsearch_url")


@pytest.fixture
def client(product, server_url):
    """Looks at the server as Kibana would."""
    if product == "opensearch":
        client = opensearchpy.OpenSearch(server_url, timeout=60)
    else:
        client = Elasticsearch(server_url, request_timeout=60)
    with closing(client):
        yield client


@pytest.fixture
def link(server_url):
    with proxy(server_url) as link:
        yield link


@pytest.fixture
def prefix(client):
    prefix = f"test-{uuid4().hex}"
    yield prefix
    for index in client.indices.get(index=f"{prefix}-*"):
        client.indices.delete(index=index)


@pytest.fixture
def elastic(server_url, prefix):
    return {"type": "elasticsearch", "url": server_url, "prefix": prefix}


@pytest.fixture(params=["sqlite", "elasticsearch", "opensearch", "memory"])
def table(request, monkeypatch):
    """The [store] table of each store in turn."""
    if request.param == "memory":
        monkeypatch.setattr(memory, "_studies", defaultdict(memory._StoredStudy))
        return {"type": "memory"}
    if request.param == "sqlite":
        return {"path": "store.db"}
    return request.getfixturevalue("elastic") | {"rollover_events": 2500}  # so that the larger tests cross rollovers


@pytest.fixture
def long_lease(monkeypatch):
    """A holder whose heartbeats are slow to be written must not pass for dead."""
    monkeypatch.setattr("adaptor.stores.elasticsearch.lease.LEASE_SECONDS", 60)
    monkeypatch.setattr("adaptor.stores.elasticsearch.lease.PROBE_SECONDS", 60)


@pytest.fixture
def connect():
    with ExitStack() as stack:
        yield lambda table, create=True: stack.enter_context(closing(open_store(study(store=table), create)))
