"""docker-compose.yml without Docker: its commands and health checks, run against the real servers."""

import json
import os
import re
import shlex
import subprocess
import sys
import time
import uuid
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import pytest
import yaml
from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition

import adaptor
from adaptor.client import Client
from adaptor.stores import open_store
from servers import ROOT, Kafka, free_ports, need_tools, server_folder
from systems import eventually

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


class Native:
    """Runs the services' commands in the working folder, with the file's addresses and names replaced."""

    def __init__(self, replacements):
        self._replacements = replacements

    def translate(self, text):
        return re.sub("|".join(map(re.escape, self._replacements)), lambda found: self._replacements[found[0]], text)

    def variables(self, name):
        settings = SERVICES[name].get("environment", {}).items()
        return {key: self.translate(re.sub(r"\$\{\w+:-(.*)\}", r"\1", value)) for key, value in settings}

    def mount(self, name):
        (volume,) = SERVICES[name]["volumes"]
        source, target, _mode = volume.split(":")
        assert target == SERVICES[name]["working_dir"]
        for file in (ROOT / source).glob("*.*"):
            Path(file.name).write_text(self.translate(file.read_text()))

    def is_healthy(self, name):
        kind, *command = map(self.translate, SERVICES[name]["healthcheck"]["test"])
        assert kind == "CMD"
        return subprocess.run(command, env=self._environment(name), capture_output=True, timeout=60).returncode == 0

    @contextmanager
    def up(self, name):
        deadline = time.monotonic() + 120
        for dependency in SERVICES[name]["depends_on"]:
            while not self.is_healthy(dependency):
                assert time.monotonic() < deadline, f"{dependency} did not become healthy"
                time.sleep(0.5)
        self.mount(name)
        command = shlex.split(self.translate(SERVICES[name]["command"]))
        with subprocess.Popen(command, env=self._environment(name)) as process:
            try:
                yield process
            finally:
                process.kill()

    def _environment(self, name):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return os.environ | {"PATH": path, "no_proxy": "127.0.0.1"} | self.variables(name)


@pytest.fixture
def native(kafka_servers, elasticsearch_url):
    unique = uuid.uuid4().hex[:8]
    return Native(
        {name: f"{name}-{unique}" for name in ("crowdnav-compose", "crowd-nav-trips", "crowd-nav-commands")}
        | {"kafka:9092": kafka_servers, "127.0.0.1/9092": kafka_servers.replace(":", "/")}
        | {"http://elasticsearch:9200": elasticsearch_url, "http://127.0.0.1:9200": elasticsearch_url}
        | {"0.0.0.0": "127.0.0.1", "8000": str(free_ports(1))}
    )


def sent_to(servers, topic):
    partition = TopicPartition(topic, 0)
    with closing(KafkaConsumer(bootstrap_servers=servers, consumer_timeout_ms=30_000)) as consumer:
        consumer.assign([partition])
        consumer.seek_to_beginning()
        return [next(consumer).value for _ in range(consumer.end_offsets([partition])[partition])]


def test_adaptor_tunes_crowdnav_over_kafka_into_elasticsearch(native, kafka_servers, monkeypatch):
    native.mount("crowdnav")
    mounted = set(Path().iterdir())
    assert not native.is_healthy("crowdnav")
    assert not native.is_healthy("dashboard")
    with native.up("crowdnav") as crowdnav, native.up("dashboard"), native.up("adaptor") as run:
        assert run.wait(600) == 0
        eventually(lambda: native.is_healthy("dashboard"))
        token = {"Authorization": f"Bearer {native.variables('dashboard')['ADAPTOR_TOKEN']}"}
        with httpx.Client(base_url=native.translate("http://127.0.0.1:8000"), trust_env=False, timeout=60) as web:
            assert web.get("/api/result").status_code == 401
            shown = web.get("/api/result", headers=token).json()
        crowdnav.terminate()
        assert crowdnav.wait(60) == 0
    assert set(Path().iterdir()) == mounted, "in the containers this folder is read-only"

    for key, value in native.variables("adaptor").items():
        monkeypatch.setenv(key, value)
    status = [Path(sys.executable).with_name("adaptor"), "status", "study.toml", "--json"]
    result = json.loads(subprocess.run(status, capture_output=True, check=True).stdout)
    assert result["promoted"]
    assert shown == result
    assert result["configuration"]["exploration_percentage"] < 0.3

    study = adaptor.load("study.toml")
    with closing(open_store(study, create=False)) as store:
        stored = [body for page in store.events(study.name) for body in page.events.bodies]
    assert len(stored) == sum(result["events"].values()) > 2 * study.promotion.samples
    sent = sent_to(kafka_servers, native.translate("crowd-nav-trips"))
    first = sent.index(stored[0])
    assert stored == sent[first : first + len(stored)]

    with closing(Client(kafka_servers, native.translate("crowd-nav-commands"), study.name)) as client:
        deadline = time.monotonic() + 60
        while client.choose("anyone")[0] != result["configuration"]:
            assert time.monotonic() < deadline, "the promoted configuration is not in force"
            time.sleep(0.1)


def test_kafka_starts_on_the_files_settings_and_advertises_the_published_port():
    need_tools()
    port = free_ports(Kafka.port_count)
    published = SERVICES["kafka"]["ports"][0].split(":")[1]
    addresses = {"kafka:": "127.0.0.1:", "0.0.0.0": "127.0.0.1", "/var/lib/kafka/": ""}
    native = Native(addresses | {"9092": str(port), "9093": str(port + 1), published: str(port + 2)})
    # The image's own rule for turning a variable into a setting.
    settings = {key[len("KAFKA_") :].lower().replace("_", "."): text for key, text in native.variables("kafka").items()}
    assert not native.is_healthy("kafka")
    with server_folder() as folder:
        broker = Kafka(folder, port, settings, short_lived=True)
        try:
            broker.start()
            assert native.is_healthy("kafka")
            for listener in (port, port + 2):
                with closing(KafkaAdminClient(bootstrap_servers=f"127.0.0.1:{listener}")) as admin:
                    assert [each["port"] for each in admin.describe_cluster()["brokers"]] == [listener]
        finally:
            broker.stop()


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.rsplit(":", 2)[0] for port in ports} == {"127.0.0.1"}
