from collections import defaultdict
from contextlib import ExitStack, closing
from uuid import uuid4

import pytest
from elasticsearch import Elasticsearch

from adaptor.stores import memory, open_store
from systems import study


@pytest.fixture
def client(elasticsearch_url):
    """Looks at the server as Kibana would."""
    with Elasticsearch(elasticsearch_url, request_timeout=60) as client:
        yield client


@pytest.fixture
def prefix(client):
    prefix = f"test-{uuid4().hex}"
    yield prefix
    for index in client.indices.get(index=f"{prefix}-*"):
        client.indices.delete(index=index)


@pytest.fixture
def elastic(elasticsearch_url, prefix):
    return {"type": "elasticsearch", "url": elasticsearch_url, "prefix": prefix}


@pytest.fixture(params=["sqlite", "elasticsearch", "memory"])
def table(request, monkeypatch):
    """The [store] table of each store in turn."""
    if request.param == "memory":
        monkeypatch.setattr(memory, "_studies", defaultdict(memory._StoredStudy))
        return {"type": "memory"}
    return {"path": "store.db"} if request.param == "sqlite" else request.getfixturevalue("elastic")


@pytest.fixture
def long_lease(monkeypatch):
    """A holder whose heartbeats are slow to be written must not pass for dead."""
    monkeypatch.setattr("adaptor.stores.elasticsearch.lease.LEASE_SECONDS", 60)
    monkeypatch.setattr("adaptor.stores.elasticsearch.lease.PROBE_SECONDS", 60)


@pytest.fixture
def connect():
    with ExitStack() as stack:
        yield lambda table, create=True: stack.enter_context(closing(open_store(study(store=table), create)))
