import pytest

from adaptor.targets.kafka import cluster, consumer, failures, group_consumer, settings
from live_system import Site


@pytest.fixture
def site(kafka_servers):
    with Site(kafka_servers) as made:
        yield made


@pytest.fixture
def kafka_patience(monkeypatch):
    """A run ends if its first contact times out, as it may with a broker that is cold, or busy with other tests."""
    for module in (cluster, consumer, group_consumer, settings):
        monkeypatch.setattr(module, "TIMEOUT_SECONDS", 30)
    monkeypatch.setattr(failures.call_with_timeout, "__defaults__", (31,))


@pytest.fixture(params=["kafka-python", "confluent"])
def client(request):
    return {"client": request.param}
