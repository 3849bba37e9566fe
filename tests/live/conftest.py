import pytest

from live_system import Site


@pytest.fixture
def site(kafka_servers):
    with Site(kafka_servers) as made:
        yield made


@pytest.fixture(params=["kafka-python", "confluent"])
def client(request):
    return {"client": request.param}
