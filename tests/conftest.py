import os
from pathlib import Path

import pytest
from hypothesis import settings

from servers import Elasticsearch, Kafka, private, shared

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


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


@pytest.fixture(scope="session")
def kafka_servers():
    """Shared by all tests, so each takes topic names of its own. It creates no topic by itself."""
    return shared(Kafka).servers


@pytest.fixture(scope="session")
def kafka_secured():
    """The TLS and SASL listeners of the broker at `kafka_servers`."""
    return shared(Kafka).secured


@pytest.fixture(scope="session")
def elasticsearch_url():
    return shared(Elasticsearch).url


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
