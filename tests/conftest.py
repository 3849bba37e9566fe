import os
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers
from kafka import KafkaAdminClient, errors

from servers import Elasticsearch, Kafka, private, shared
from systems import even_draw, eventually

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# Hypothesis also draws from the literals of the modules imported so far, so its examples would depend on which tests
# a process happened to run before. It has no setting for that.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("ADAPTOR_REFERENCE_DATA")
    if not folder:
        pytest.skip("ADAPTOR_REFERENCE_DATA does not name the folder of reference measurements")
    return Path(folder)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """The default store lives in the working folder, so every test gets a new one."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def even_draws(monkeypatch):
    """For a function's trials that begin whenever a test acts, so that the seed does not fix their draws."""
    monkeypatch.setattr("adaptor.targets.on_request.draw", lambda _seed, _tag, position: even_draw(position))


@pytest.fixture
def dummy_aws(monkeypatch):
    """Static credentials, and no other source of any, so that the AWS SDK contacts nothing."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")


@pytest.fixture(scope="session")
def kafka_servers():
    """Shared by all tests, so each takes topic names of its own. It creates no topic by itself."""
    servers = shared(Kafka).servers

    def has_coordinator():
        """A new broker elects one when it is first asked, and may take longer than a worker waits."""
        with closing(KafkaAdminClient(bootstrap_servers=servers)) as admin, suppress(errors.RetriableError):
            return admin.list_group_offsets("nobody") is not None

    eventually(has_coordinator)
    return servers


@pytest.fixture(scope="session")
def kafka_secured():
    """The TLS and SASL listeners of the broker at `kafka_servers`."""
    return shared(Kafka).secured


@pytest.fixture(scope="session")
def shared_elasticsearch():
    return shared(Elasticsearch)


@pytest.fixture
def elasticsearch_url(shared_elasticsearch, elasticsearch_patience):
    return shared_elasticsearch.url


@pytest.fixture
def elasticsearch_patience(monkeypatch):
    """A request waits at least its `seconds`: a node that is cold, or busy with other tests, is no outage."""
    from adaptor.stores.elasticsearch.server import READ_SECONDS, Server

    patience, usual = SimpleNamespace(seconds=60), Server.request

    def request(*arguments, seconds=READ_SECONDS, **options):
        return usual(*arguments, seconds=max(seconds, patience.seconds), **options)

    monkeypatch.setattr(Server, "request", request)
    return patience


@pytest.fixture
def own_kafka():
    """A broker to stop, start, pause and resume."""
    with private(Kafka) as server:
        yield server


@pytest.fixture
def own_elasticsearch():
    """A node to stop, start, pause and resume."""
    with private(Elasticsearch) as server:
        yield server


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))


def _fail_a_skip_in_ci(report):
    """CI has the servers and the reference data, so a skip there hides a test that should have run."""
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        _path, _line, reason = report.longrepr
        report.outcome = "failed"
        report.longrepr = f"With CI=true a skip is a failure. {reason}"
    return report
