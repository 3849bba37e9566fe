"""The servers that the other tests stand on, and the commands that start and end them."""

import hashlib
import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import zipfile
from contextlib import closing

import pytest
from kafka import KafkaAdminClient

from servers import ROOT, Elasticsearch, Kafka, free_ports, need_tools, server_folder
from systems import eventually

SERVICES = [sys.executable, "-m", "scripts.services"]
# With a handler, as a shell has one, a signal that comes just before the sleep can be lost.
SLEEPER = "import signal, time; signal.signal(2, signal.SIG_DFL); print('begun', flush=True); time.sleep(600)"


class Services:
    """The command behind `make services`, on a folder and ports of its own."""

    def __init__(self, folder):
        port = free_ports(Kafka.port_count + Elasticsearch.port_count)
        self.kafka = Kafka(folder / "kafka", port)
        self.elasticsearch = Elasticsearch(folder / "elasticsearch", port + Kafka.port_count)
        ports = [f"--kafka-port={self.kafka.port}", f"--elasticsearch-port={self.elasticsearch.port}"]
        self.command = [*SERVICES, f"--folder={folder}", *ports]

    def __call__(self, *arguments, **options):
        return subprocess.run([*self.command, *arguments], cwd=ROOT, capture_output=True, text=True, **options)


@pytest.fixture
def services():
    with server_folder() as folder:
        services = Services(folder)
        yield services
        services.kafka.stop()
        services.elasticsearch.stop()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def ask(server, method, path, timeout=60):
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=timeout)) as connection:
        connection.request(method, path)
        return json.load(connection.getresponse())


def broker_ports(servers, **settings):
    with closing(KafkaAdminClient(bootstrap_servers=servers, **settings)) as admin:
        return [broker["port"] for broker in admin.describe_cluster()["brokers"]]


def test_the_broker_admits_a_client_with_its_certificate(kafka_secured):
    files = {"ssl_certfile": kafka_secured.cert_file, "ssl_keyfile": kafka_secured.key_file}
    assert broker_ports(kafka_secured.ssl, security_protocol="SSL", ssl_cafile=kafka_secured.ca_file, **files) == [
        19094
    ]


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
@pytest.mark.parametrize(("listener", "port"), [("sasl_plaintext", 19095), ("sasl_ssl", 19096)])
def test_the_broker_admits_a_client_with_its_password(kafka_secured, listener, port, mechanism):
    assert broker_ports(
        getattr(kafka_secured, listener),
        security_protocol=listener.upper(),
        ssl_cafile=kafka_secured.ca_file,
        sasl_mechanism=mechanism,
        sasl_plain_username=kafka_secured.username,
        sasl_plain_password=kafka_secured.password,
    ) == [port]


def test_a_private_node_is_silent_while_paused_and_keeps_its_data_when_killed(own_elasticsearch):
    ask(own_elasticsearch, "PUT", "/kept")
    own_elasticsearch.pause()
    with pytest.raises(TimeoutError):
        ask(own_elasticsearch, "GET", "/kept", timeout=1)
    own_elasticsearch.resume()
    assert "kept" in ask(own_elasticsearch, "GET", "/kept")
    own_elasticsearch.stop()
    assert not listens(own_elasticsearch.port)
    own_elasticsearch.start()
    assert "kept" in ask(own_elasticsearch, "GET", "/kept")


def test_an_interrupted_run_ends_only_the_server_that_it_started(services):
    need_tools()
    services.elasticsearch.launch()
    pid = eventually(lambda: services.elasticsearch.pid)  # Its command line reads empty during exec.
    command = [*services.command, "run", sys.executable, "-c", SLEEPER]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, process_group=0) as run:
        try:
            assert run.stdout.readline() == "begun\n"
            assert listens(services.kafka.port)
        finally:
            os.killpg(run.pid, signal.SIGINT)  # as Ctrl-C does
    assert run.returncode == 130
    assert not listens(services.kafka.port)
    assert not services.kafka.folder.exists()
    assert services.elasticsearch.pid == pid
    assert listens(services.elasticsearch.port)

    assert "Elasticsearch has stopped" in services("stop").stderr
    assert not listens(services.elasticsearch.port)


def test_a_taken_port_is_named_and_no_server_is_left_behind(services):
    need_tools()
    with socket.create_server(("127.0.0.1", services.elasticsearch.port)):
        done = services("start")
    assert done.returncode == 1
    assert done.stderr.endswith(f"another program uses 127.0.0.1:{services.elasticsearch.port}\n")
    assert not services.kafka.folder.exists()


@pytest.mark.parametrize("pinned", [True, False])
def test_elasticsearch_is_unpacked_only_if_it_has_the_pinned_digest(tmp_path, monkeypatch, pinned):
    """The real mirror cannot be made to serve another file, so Maven is a fake here."""
    from scripts.services import ServiceError, downloads

    name = f"elasticsearch-{downloads.ELASTICSEARCH_VERSION}"
    with zipfile.ZipFile(served := tmp_path / "served.zip", "w") as archive:
        archive.writestr(f"{name}/bin/elasticsearch", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(downloads, "run_tool", lambda *_, folder: shutil.copy(served, folder / f"{name}.zip"))

    if pinned:
        monkeypatch.setattr(downloads, "ELASTICSEARCH_SHA256", hashlib.sha256(served.read_bytes()).hexdigest())
        assert (downloads.elasticsearch_home() / "bin" / "elasticsearch").exists()
    else:
        with pytest.raises(ServiceError, match=f"the project pins {downloads.ELASTICSEARCH_SHA256}"):
            downloads.elasticsearch_home()
        assert not list(tmp_path.rglob("elasticsearch"))


def test_missing_tools_are_named(services, tmp_path):
    done = services("start", env={"PATH": str(tmp_path)})
    assert done.returncode == 1
    assert "Java 17 or later (`java`), Maven (`mvn`)" in done.stderr
    assert "Traceback" not in done.stderr


def test_without_the_tools_a_command_still_runs_and_gives_its_status(services, tmp_path):
    done = services("run", sys.executable, "-c", "raise SystemExit(7)", env={"PATH": str(tmp_path)})
    assert done.returncode == 7
    assert "without Kafka and Elasticsearch" in done.stderr


def test_a_process_that_inherited_a_servers_pid_is_left_alone(services):
    with subprocess.Popen(["sleep", "600"], start_new_session=True) as bystander:
        try:
            services.kafka.folder.mkdir()
            services.kafka.pid_file.write_text(f"{bystander.pid} adaptor-0123456789abcdef\n")
            assert "Kafka was not running" in services("stop").stderr
            assert bystander.poll() is None
        finally:
            bystander.kill()


@pytest.mark.parametrize(("ci", "fails"), [("true", True), ("", False)])
@pytest.mark.parametrize("skip", ["def test_it(): pytest.skip('no luck')", "pytest.importorskip('luck')"])
def test_a_skip_fails_the_run_in_ci_only(tmp_path, ci, fails, skip):
    (tmp_path / "test_skips.py").write_text(f"import pytest\n{skip}\n")
    (tmp_path / "test_passes.py").write_text("def test_it(): pass\n")
    environment = os.environ | {"CI": ci, "PYTHONPATH": str(ROOT / "tests")}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-ra", "-p", "conftest"], env=environment, capture_output=True, text=True
    )
    assert (done.returncode != 0) == fails
    assert ("a skip is a failure" in done.stdout) == fails
    assert "luck" in done.stdout
