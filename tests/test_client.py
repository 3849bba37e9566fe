import enum
import json
import socket
import subprocess
import sys
import threading
import time
import uuid
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from kafka import KafkaAdminClient, KafkaProducer, __version__
from kafka.admin import NewPartitions, NewTopic

from adaptor import InputError
from adaptor.client import Client
from adaptor.core.directive import Arm, Directive, Split
from adaptor.protocol import encode_directive
from servers import Kafka, free_ports, shared

VECTORS = json.loads((Path(__file__).parent.parent / "docs/protocol-vectors.json").read_text(encoding="utf-8"))
# `make test-lowest` runs these tests with kafka-python 2 as well.
IS_VERSION_2 = __version__.startswith("2.")
BOOTSTRAP_TIMEOUT = "api_version_auto_timeout_ms" if IS_VERSION_2 else "bootstrap_timeout_ms"


def directive(x=1, share=None, ttl=300, clock_ahead=0):
    split = None if share is None else Split(1, Arm({"x": x}, "control"), Arm({"x": 99}, "candidate"), share)
    content = Directive(Arm({"x": x}, f"b{x}"), split)
    return encode_directive("shop", content, prefix="", revision=1, now=time.time() + clock_ahead, ttl=ttl)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def logged(caplog):
    return [record.getMessage() for record in caplog.records if record.name.startswith("adaptor.client")]


class Topic:
    def __init__(self, servers):
        self.servers, self.name = servers, f"client-{uuid.uuid4().hex}"

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.servers))

    def create(self, partitions=1):
        with self.admin() as admin:
            if IS_VERSION_2:
                admin.create_topics([NewTopic(self.name, partitions, 1)])
                until(lambda: self.name in admin.list_topics())
            else:
                admin.create_topics({self.name: {"num_partitions": partitions}}, wait_for_metadata=True)
        return self

    def send(self, *values, key="shop", partition=0):
        # One request at a time keeps the order when a new topic refuses the first.
        options = {"retries": 100, "max_in_flight_requests_per_connection": 1}
        options |= {} if IS_VERSION_2 else {"enable_idempotence": False}
        with closing(KafkaProducer(bootstrap_servers=self.servers, **options)) as producer:
            deliveries = [producer.send(self.name, value, key.encode(), partition=partition) for value in values]
            deliveries[-1].get(60)

    @contextmanager
    def client(self, default=None):
        with Client(self.servers, self.name, "shop", default) as client:
            until(lambda: client.connected)
            yield client


@pytest.fixture(scope="module")
def kafka_servers():
    """A client joins no group, so it need not wait for a coordinator, which takes kafka-python 3."""
    return shared(Kafka).servers


@pytest.fixture
def topic(kafka_servers):
    return Topic(kafka_servers).create()


@pytest.fixture
def nowhere():
    return f"127.0.0.1:{free_ports(1)}"


@pytest.mark.parametrize("case", VECTORS["choices"], ids=lambda case: case["name"])
def test_choices_are_those_of_the_vectors(topic, case, monkeypatch):
    clock = SimpleNamespace(time=lambda: case["now"], monotonic=lambda: 0)
    monkeypatch.setattr("adaptor.client.time", clock)
    for record in map(VECTORS["records"].get, case["records"]):
        topic.send(record["value"] and record["value"].encode(), key=record["key"])
    with topic.client(VECTORS["default"]) as client:
        clock.monotonic = lambda: case["age"]
        assert client.choose(case["user"]) == (case["configuration"], case["tag"])


def test_the_client_loads_no_heavy_library():
    code = "import sys, adaptor.client; print({'numpy', 'scipy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_without_a_broker_it_gives_the_default_says_so_once_and_leaves_no_thread(nowhere, caplog):
    threads = set(threading.enumerate())
    with Client(nowhere, "commands", "shop", {"x": 0}, **{BOOTSTRAP_TIMEOUT: 50}) as client:
        until(lambda: logged(caplog))
        assert not client.wait(2.5)  # long enough for two more attempts
        assert client.choose("ann") == ({"x": 0}, "default")
    assert client.choose("ann") == ({"x": 0}, "default")
    [line] = logged(caplog)
    assert nowhere in line
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"servers": ""}, "address"),
        ({"topic": "a b"}, "not a Kafka topic's name"),
        ({"study": ""}, "name of its study"),
        ({"default": {"x": [1]}}, "default of 'x'"),
        ({"sasl_pasword": "secret"}, "no option 'sasl_pasword'"),
        ({"group_id": "g"}, "'group_id' is the client's own"),
    ],
)
def test_a_wrong_argument_is_named_at_once(nowhere, arguments, reason):
    with pytest.raises(InputError, match=reason):
        Client(**{"servers": nowhere, "topic": "commands", "study": "shop", **arguments})


def test_servers_that_hang_or_refuse_do_not_keep_it_from_one_that_answers(topic, nowhere, caplog, monkeypatch):
    topic.send(directive())
    monkeypatch.setattr("random.shuffle", lambda servers: None)
    with socket.create_server(("127.0.0.1", 0)) as hung:
        # The last is tried first. A client that waited for it to time out would miss the limit below.
        servers = f"{topic.servers}, {nowhere},127.0.0.1:{hung.getsockname()[1]}"
        with Client(servers, topic.name, "shop", **{BOOTSTRAP_TIMEOUT: 120_000}) as client:
            assert client.wait(60)
    assert not any("Cannot read" in line for line in logged(caplog))


def test_it_waits_for_its_topic(kafka_servers, caplog):
    topic = Topic(kafka_servers)
    with Client(topic.servers, topic.name, "shop") as client:
        until(lambda: "does not exist" in caplog.text)
        topic.create(partitions=3).send(directive(), partition=2)
        assert client.wait(60)
        assert client.choose().tag == "b1"


def test_an_old_trial_never_flashes_by(topic):
    topic.send(*[directive(share=1)] * 3000, directive(x=2))
    tags = set()
    with Client(topic.servers, topic.name, "shop", max_poll_records=10, max_partition_fetch_bytes=20_000) as client:
        until(lambda: tags.add(client.choose().tag) or "b2" in tags)
    assert tags <= {"default", "b2"}


def test_any_user_gets_an_arm_and_no_caller_spoils_the_next(topic):
    class Unprintable:
        def __str__(self):
            raise RuntimeError

    topic.send(directive(share=0.5))
    default = {"y": 0}
    with topic.client(default) as client:
        default.clear()
        for user in (Unprintable(), "\ud800", b"\xff", [], 10**5000, enum.StrEnum("Plan", "free").free):
            configuration, tag = client.choose(user)
            assert configuration == {"x": {"control": 1, "candidate": 99}[tag], "y": 0}
            configuration.clear()
        assert all(client.choose(n) == client.choose(str(n)) == client.choose(b"%d" % n) for n in range(100))
        assert {client.choose().tag for _ in range(100)} == {"control", "candidate"}
        event = {"latency": 3}
        assert client.choose(7).tagged(event) == {"latency": 3, "adaptor_tag": client.choose(7).tag}
        assert event == {"latency": 3}
    assert {client.choose(n).tag for n in range(100)} == {"b1"}


def test_a_broken_directive_ends_a_running_trial_and_is_logged_once(topic, caplog):
    topic.send(directive(share=1))
    with topic.client() as client:
        assert client.choose().tag == "candidate"
        topic.send(b'{"version": 2}')
        until(lambda: client.choose().tag == "b1")
        topic.send(b'{"version": 2, "revision": 2}')
        topic.send(directive(x=2))
        until(lambda: client.choose().tag == "b2")
    assert sum("has version 2" in line for line in logged(caplog)) == 1


def test_it_follows_its_key_to_a_new_partition(topic):
    topic.send(directive())
    with Client(topic.servers, topic.name, "shop", metadata_max_age_ms=200) as client:
        assert client.wait(60)
        with topic.admin() as admin:
            admin.create_partitions({topic.name: NewPartitions(2) if IS_VERSION_2 else 2})
            until(lambda: len(admin.describe_topics([topic.name])[0]["partitions"]) == 2)
        topic.send(directive(x=2), partition=1)
        until(lambda: client.choose().tag == "b2")
    topic.send(directive(x=3), partition=0)
    with topic.client() as client:
        assert client.choose().tag == "b3"


def test_it_follows_a_topic_that_was_deleted_and_made_again(topic):
    topic.send(*[directive()] * 5)
    with topic.client() as client:
        with topic.admin() as admin:
            admin.delete_topics([topic.name])
            until(lambda: topic.name not in admin.list_topics())
        topic.create().send(directive(x=2))
        until(lambda: client.choose().tag == "b2")


FORKING = """
import os, sys, time
from adaptor.client import Client

client = Client(*sys.argv[1:], "shop")
client.wait(60)
child = os.fork()
os.write(1, client.choose().tag.encode())
deadline = time.monotonic() + 60
while client.choose().tag != "b2" and time.monotonic() < deadline:
    time.sleep(0.01)
os.write(1, client.choose().tag.encode())
client.close()
if child:
    os.wait()
"""


def test_parent_and_child_both_follow_after_a_fork(topic):
    topic.send(directive())
    with subprocess.Popen([sys.executable, "-c", FORKING, topic.servers, topic.name], stdout=subprocess.PIPE) as system:
        assert system.stdout.read(4) == b"b1b1"
        topic.send(directive(x=2))
        assert system.stdout.read() == b"b2b2"


def test_tls_and_sasl_options_reach_kafka_and_a_password_reaches_no_log(topic, kafka_secured, caplog):
    topic.send(directive())
    options = {
        "security_protocol": "SASL_SSL",
        "ssl_cafile": kafka_secured.ca_file,
        "sasl_mechanism": "PLAIN",
        "sasl_plain_username": kafka_secured.username,
    }
    address = kafka_secured.sasl_ssl, topic.name, "shop"
    with Client(*address, **options, sasl_plain_password=kafka_secured.password) as client:
        assert client.wait(60)
    with Client(*address, **options, sasl_plain_password="mistyped") as client:
        until(lambda: any("Cannot read" in line for line in logged(caplog)))
        assert client.choose().tag == "default"
    assert "mistyped" not in caplog.text


def test_a_trial_expires_while_the_broker_is_away_and_does_not_come_back_with_it(own_kafka, monkeypatch):
    clock = SimpleNamespace(time=time.time, monotonic=lambda: 0)
    monkeypatch.setattr("adaptor.client.time", clock)
    topic = Topic(own_kafka.servers).create()
    with topic.client() as client:
        # adaptor's clock is an hour ahead, so only the ttl can end this trial.
        topic.send(directive(share=1, ttl=5, clock_ahead=3600))
        until(lambda: client.choose().tag == "candidate")
        own_kafka.stop()
        until(lambda: not client.connected)
        assert client.choose().tag == "candidate"
        clock.monotonic = lambda: 5
        assert client.choose().tag == "b1"
        own_kafka.start()
        until(lambda: client.connected)
        assert client.choose().tag == "b1"
        topic.send(directive(x=2))
        until(lambda: client.choose().tag == "b2")
