"""Avro, Protobuf and JSON Schema events, on a real broker and a real registry."""

import csv
import json
import signal
import threading
import time
import uuid
from base64 import b64encode, urlsafe_b64decode
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pytest

import adaptor
from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.queries.preflight import preflight_check
from adaptor.stores import open_store
from adaptor.targets import open_target
from adaptor.targets.kafka.consumer import latest_batches
from live_system import Service, Site, begin, stored_events
from registries import Producers, forward, gateway, message_classes, record, unique, with_guid
from servers import private
from systems import audit, eventually, in_process, journal

from scripts.services.certificates import make_certificates  # isort: skip
from scripts.services.schema_registry import SchemaRegistry  # isort: skip

pytestmark = pytest.mark.usefixtures("kafka_patience")

HEADER = "__value_schema_id"
LONG_WAIT = "from adaptor.targets.schema_registry import decoder; decoder.UNKNOWN_SECONDS = 600"
TRIP = record("Trip", n="long", timing=record("Timing", y="double"), adaptor_tag="string")
PROTO_TRIP = """syntax = "proto3";
message Trip { int32 n = 1; Timing timing = 2; string adaptor_tag = 3; }
message Timing { double y = 1; }"""


def trip(n):
    return {"n": n, "timing": {"y": 0.5}, "adaptor_tag": "default"}


@pytest.fixture(scope="module")
def apicurio():
    with private(SchemaRegistry) as server:
        yield server.url


@pytest.fixture
def front(apicurio):
    with gateway(apicurio) as server:
        yield server


@pytest.fixture
def producers(apicurio):
    return Producers(apicurio)


@pytest.fixture
def site(kafka_servers, monkeypatch):
    monkeypatch.setattr("adaptor.targets.kafka.target.PROBE_SECONDS", 0)
    monkeypatch.setattr("adaptor.targets.kafka.target.latest_batches", patiently)
    with Site(kafka_servers, partitions=(1,)) as made:
        yield made


def patiently(settings, cluster, partitions, _seconds):
    return latest_batches(settings, cluster, partitions, 60)


def study_of(site, url, target=None, registry=None, **tables):
    registry = {"url": url, "timeout": 60} | (registry or {})
    return site.study(target={"schema_registry": registry} | (target or {}), **tables)


def send(site, *messages):
    """A message is its body, or its frame for the header and its body."""
    for message in messages:
        frame, body = message if isinstance(message, tuple) else (None, message)
        site.producer.send(site.topics[0], body, headers=[("trace", b"1"), (HEADER, frame)] if frame else [])
    site.producer.flush(60)


def sampled(site, url, *messages, **target):
    """The events that `adaptor check` samples."""
    send(site, *messages)
    study = study_of(site, url, target)
    with closing(open_target(study)) as opened:
        events = opened.probe(study.baseline).events
    assert events.decoded.records == [json.loads(body) for body in events.bodies]
    return events.decoded.records


def read(study, count):
    adaptor.run(study.model_copy(update={"limits": study.limits.model_copy(update={"events": count})}))
    return [(json.loads(body), why) for body, _, why in stored_events(study)]


def test_every_format_and_framing_in_one_topic_is_stored_as_json(site, front, producers, client):
    trip_class = message_classes({"trip.proto": PROTO_TRIP})("Trip")
    protobuf = producers.protobuf(trip_class)
    formats = [
        (producers.avro(TRIP), 0),
        (producers.json({"$schema": "http://json-schema.org/draft-07/schema#", "title": "Trip", "type": "object"}), 0),
        (lambda event: protobuf(trip_class(**event)), 1),
    ]
    study, messages = study_of(site, front.url, client), [json.dumps(trip(0)).encode()]
    for serialize, index_bytes in formats:
        for reframe, size in ((bytes, 5), (with_guid, 17)):
            messages.append(reframe(serialize(trip(len(messages)))))
            whole = reframe(serialize(trip(len(messages))))
            messages.append((whole[: size + index_bytes], whole[size + index_bytes :]))
    begin(study)
    send(site, *messages)

    assert read(study, len(messages)) == [(trip(n), None) for n in range(len(messages))]
    assert len(front.requests) == 6
    assert audit(study).mismatch is None
    in_process("export", "study.toml", "--output", "events.csv")
    with Path("events.csv").open() as file:
        assert [(row["n"], row["timing.y"]) for row in csv.DictReader(file)] == [(str(n), "0.5") for n in range(13)]
    assert len(front.requests) == 6


@pytest.mark.parametrize("copies", [1, 100])
def test_avro_references_unions_and_logical_types(site, apicurio, producers, copies):
    money = {"type": "fixed", "name": "shop.Money", "size": 8, "logicalType": "decimal", "precision": 9, "scale": 2}
    shared = producers.register("shop.Money", json.dumps(money), "AVRO")
    left, right = (
        producers.register(name, json.dumps(record(name, price="shop.Money")), "AVRO", shared)
        for name in ("shop.Left", "shop.Right")
    )
    when, key = datetime(2026, 1, 2, tzinfo=UTC), uuid.uuid4()
    cases = {
        "left": ("shop.Left", {"price": Decimal("-12.34")}, {"price": -12.34}),
        "right": (["null", "shop.Right"], {"price": Decimal("0.00")}, {"price": 0}),
        "unset": (["null", "double"], None, None),
        "either": (["string", "long"], 2**62 + 1, 2**62 + 1),
        "exact": ({"type": "bytes", "logicalType": "decimal", "precision": 30}, Decimal(10**20 + 1), 10**20 + 1),
        "at": ({"type": "long", "logicalType": "timestamp-millis"}, when, when.timestamp() * 1000),
        "day": ({"type": "int", "logicalType": "date"}, date(1970, 1, 11), 10),
        "key": ({"type": "string", "logicalType": "uuid"}, key, str(key)),
        "raw": ("bytes", b"\xff\xfe", "__4="),
        "status": ({"type": "enum", "name": "Status", "symbols": ["OK", "FAILED"]}, "FAILED", "FAILED"),
        "buckets": ({"type": "map", "values": {"type": "array", "items": "int"}}, {"é": [1, 2]}, {"é": [1, 2]}),
    }
    kinds, written, expected = ({name: case[column] for name, case in cases.items()} for column in range(3))
    message = producers.avro(record("Order", **kinds), left, right)(written)

    assert sampled(site, apicurio, *[message] * copies) == [expected] * copies


def test_each_version_of_a_schema_is_read_as_it_was_written(site, apicurio, producers):
    first = producers.avro(record("Trip", old="string", y="int"))
    second = producers.avro(record("Trip", y="double", new=["null", "boolean"]))
    events = [{"old": "a", "y": n} if n % 2 else {"y": n + 0.5, "new": True} for n in range(200)]

    assert sampled(site, apicurio, *((first if "old" in each else second)(each) for each in events)) == events


PROTO_FILES = {
    "common.proto": 'syntax = "proto3"; package shop; message Meta { string tag = 1; }',
    "order.proto": """syntax = "proto3";
        package shop;
        import "common.proto";
        import "confluent/meta.proto";
        import "confluent/type/decimal.proto";
        import "google/protobuf/duration.proto";
        import "google/protobuf/struct.proto";
        import "google/protobuf/wrappers.proto";
        message First { int32 a = 1; }
        message Order {
          map<string, Meta> by_name = 1;
          message Line { double price = 1; }
          enum Status { OK = 0; FAILED = 1; }
          Meta meta = 2;
          int64 count = 3 [(confluent.field_meta) = { doc: "Items." }];
          bool error = 4;
          optional double latency_ms = 5;
          oneof result { int32 code = 6; bytes blob = 7; }
          Status status = 8;
          repeated Line lines = 9;
          google.protobuf.Duration took = 10;
          google.protobuf.DoubleValue score = 11;
          google.protobuf.Struct more = 12;
          confluent.type.Decimal total = 13;
        }""",
}
EMPTY_ORDER = {"by_name": {}, "count": 0, "error": False, "status": "OK", "lines": []} | dict.fromkeys(
    ("meta", "latency_ms", "code", "blob", "took", "score", "more", "total")
)


@pytest.mark.parametrize("registered", ["compiled", "as text"])
def test_protobuf_defaults_presence_and_message_indexes(site, apicurio, producers, registered):
    kinds = message_classes(PROTO_FILES)
    order, first, line = kinds("shop.Order"), kinds("shop.First"), kinds("shop.Order.Line")
    full = {"count": 2**62 + 1, "status": "FAILED", "lines": [{"price": 0}], "by_name": {"a": {"tag": "b"}}}
    full |= {"meta": {"tag": ""}, "more": {"a": [0, None, "b"]}}
    total = {"value": (-1234).to_bytes(2, signed=True), "scale": 2}
    events = [
        order(),
        order(latency_ms=0, code=0, score={}, took=timedelta()),
        order(**full, blob=b"\xff", took=timedelta(milliseconds=1500), total=total),
        first(a=7),
        line(price=2),
    ]
    serializers = {kind: producers.protobuf(kind) for kind in (order, first, line)}
    messages = [serializers[type(event)](event) for event in events]
    if registered == "as text":
        common = producers.register("common.proto", PROTO_FILES["common.proto"], "PROTOBUF")
        subject = producers.register("order.proto", PROTO_FILES["order.proto"], "PROTOBUF", common).subject
        frame = b"\x00" + producers.client.get_latest_version(subject).schema_id.to_bytes(4)
        # The last has the indexes 1 and 0, from a producer that counts no entry type for the map.
        messages = [frame + message[5:] for message in messages[:-1]]
        messages.append(frame + b"\x04\x02\x00" + events[-1].SerializeToString())
    # With its frame in a header, a message of defaults has an empty body.
    messages.append((messages[0], b""))

    assert sampled(site, apicurio, *messages) == [
        EMPTY_ORDER,
        EMPTY_ORDER | {"latency_ms": 0, "code": 0, "score": 0, "took": 0},
        EMPTY_ORDER | full | {"blob": "_w==", "took": 1.5, "total": -12.34},
        {"a": 7},
        {"price": 2},
        EMPTY_ORDER,
    ]


def test_bad_messages_keep_their_bytes_and_spoil_no_other(site, apicurio, producers, monkeypatch):
    monkeypatch.setattr("adaptor.targets.schema_registry.decoder.UNKNOWN_SECONDS", 0.1)
    serialize, study = producers.avro(TRIP), study_of(site, apicurio)
    good, linked = serialize(trip(1)), producers.avro(record("Node", next=["null", "Node"]))({"next": None})
    trip_class = message_classes({"trip.proto": PROTO_TRIP})("Trip")
    proto_frame = producers.protobuf(trip_class)(trip_class())[:5]
    subject = producers.register("", 'syntax = "proto3"; message A { Absent b = 1; }', "PROTOBUF").subject
    broken = producers.client.get_latest_version(subject).schema_id
    bad = {
        good[:-1]: "does not match its schema",
        good + b"\x00": "does not match its schema",
        linked[:5] + b"\x02" * 150_000 + b"\x00": "does not match its schema",
        proto_frame + b"\x02\x7e": "does not match its schema",
        proto_frame + b"\x00\xff": "does not match its schema",
        b"\x00" + broken.to_bytes(4) + b"\x00": f'its schema {broken} cannot be used: line 1: "Absent" is not defined',
        b"\x00\x00\xff\xff\xff": "the Schema Registry does not have the schema 16777215",
        with_guid(good): "the Schema Registry does not have the schema 00000000-",
    }
    begin(study)
    send(site, *[good] * 100, *bad, good)

    stored = read(study, 101 + len(bad))
    assert stored[:100] + stored[-1:] == [(trip(1), None)] * 101
    for (event, why), (message, words) in zip(stored[100:-1], bad.items(), strict=True):
        assert words in why
        assert urlsafe_b64decode(event["adaptor_raw"]) == message
    assert audit(study).mismatch is None


def test_junk_that_names_many_schemas_is_passed_although_the_registry_is_slow(site, front, monkeypatch):
    monkeypatch.setattr("adaptor.targets.schema_registry.decoder.UNKNOWN_SECONDS", 0)
    front.rule = lambda each: time.sleep(0.05) or ((404, b"{}") if "/ids/" in each.path else (200, b"[]"))
    study = study_of(site, front.url, registry={"timeout": 2})
    begin(study)
    send(site, *(b"\x00" + n.to_bytes(4) for n in range(25)), json.dumps(trip(1)).encode())

    *junk, last = read(study, 26)
    assert [why for _, why in junk] == [f"the Schema Registry does not have the schema {n}" for n in range(25)]
    assert last == (trip(1), None)


def test_without_the_setting_the_reason_names_it(site, producers, client):
    message, study = producers.avro(TRIP)(trip(1)), site.study(target=client)
    begin(study)
    send(site, (message[:5], message[5:]), message, with_guid(message))
    with pytest.raises(AdaptorError, match=r"No sampled event can be scored.*target\.schema_registry\.url is not set"):
        in_process("check", "study.toml")

    send(site, (message[:5], json.dumps(trip(2)).encode()))
    *framed, plain = read(study, 4)
    assert ["Avro" in why and "target.schema_registry" in why for _, why in framed] == [True] * 3
    assert plain == (trip(2), None)


OUTAGES = {
    "does not answer": lambda _: None,
    "503 Service Unavailable": lambda _: (503, b""),
    "Check the path": lambda _: (404, b'{"error_code": 404}'),
    "does not answer as a": lambda _: (200, b"<html>Maintenance</html>"),
}


def test_check_names_each_fault_of_the_registry(site, front):
    study, released = study_of(site, front.url), threading.Event()
    for words, front.rule in OUTAGES.items():
        with pytest.raises(UnavailableError, match=words):
            preflight_check(study)
    front.rule = lambda _: released.wait(60) and None
    with pytest.raises(UnavailableError, match=r"timed out after 0\.2 s"):
        preflight_check(study_of(site, front.url, registry={"timeout": 0.2}))
    released.set()


class EnvelopedService(Service):
    """Sends Avro, with the tag in an envelope. `serialize` may be replaced while it runs."""

    def __init__(self, site, serialize):
        self.serialize = serialize
        super().__init__(site)

    def _send(self, event):
        self.sent.append(event["n"])
        enveloped = {"meta": {"tag": event["adaptor_tag"]}, "n": event["n"], "timing": event["timing"]}
        self.site.producer.send(self.site.topics[0], self.serialize(enveloped))


def versions(producers):
    """Two versions of the envelope, both registered already."""
    for _ in range(2):
        schema = record(unique("Envelope"), meta=record("Meta", tag="string"), n="long", timing=record("T", y="double"))
        serialize = producers.avro(schema)
        serialize({"meta": {"tag": ""}, "n": 0, "timing": {"y": 0}})
        yield serialize


def test_an_outage_withdraws_the_trial_and_loses_nothing(site, front, producers, client):
    study = study_of(site, front.url, client | {"tag": "meta.tag", "expiry": 600}, sampling={"samples": 10**6})
    old, new = versions(producers)
    begin(study)
    service, process = EnvelopedService(site, old), site.spawn(first=LONG_WAIT)
    eventually(lambda: any("candidate" in tag for _, tag, _ in stored_events(study)))

    front.rule, service.serialize = OUTAGES["Check the path"], new
    eventually(lambda: not service.on_trial() and "Schema Registry" in Path("processes.log").read_text())
    directives = len(site.directives())
    # The registry is back, and a replica lacks the schema at first.
    for rule in (OUTAGES["does not answer"], lambda each: (404, b"{}") if "/ids/" in each.path else forward(each)):
        front.rule, asked = rule, len(front.requests)
        eventually(lambda asked=asked: len(front.requests) > asked)
    assert not any(each["trial"] for each in site.directives()[directives:])
    front.rule = forward
    eventually(service.on_trial)
    service.stop()
    eventually(lambda: len(stored_events(study)) >= len(service.sent))
    process.send_signal(signal.SIGTERM)
    process.wait(60)

    assert [(json.loads(body)["n"], why) for body, _, why in stored_events(study)] == [(n, None) for n in service.sent]
    assert audit(study).mismatch is None


def test_workers_decode_and_wait_for_the_registry(site, front, producers):
    workers = {"topic": f"{site.name}-sample", "fraction": 0.5}
    study, serialize = study_of(site, front.url, {"workers": workers}), producers.avro(TRIP)
    messages = [serialize(trip(n)) for n in range(200)]

    def archived():
        with closing(open_store(study, create=False)) as store:
            return [json.loads(body) for page in store.archived(study.name) for body in page.events.bodies]

    begin(study)
    front.rule = OUTAGES["503 Service Unavailable"]
    site.spawn("worker")
    eventually(lambda: "Working in the group" in Path("processes.log").read_text())
    send(site, *messages[:100], *((each[:5], each[5:]) for each in messages[100:]))
    eventually(lambda: Path("processes.log").read_text().count("answers with 503") >= 2)
    assert archived() == []
    front.rule = forward
    eventually(lambda: len(archived()) >= 200)

    assert sorted(archived(), key=lambda event: event["n"]) == [trip(n) for n in range(200)]
    front.rule = OUTAGES["does not answer"]
    stored = read(study, 50)
    assert len(stored) >= 50
    assert all(why is None and event == trip(event["n"]) for event, why in stored)


def test_login_and_tls_with_secrets_from_the_environment(site, apicurio, producers, monkeypatch, tmp_path):
    make_certificates(tmp_path / "tls")
    monkeypatch.setenv("REGISTRY_SECRET", "right-s3cret")
    accepted = (f"Basic {b64encode(b'me:right-s3cret').decode()}", "Bearer right-s3cret")
    tls = {"ca_file": "tls/ca.pem", "cert_file": "tls/client.pem", "key_file": "tls/client.key"}
    login = {"username": "me", "password": "${REGISTRY_SECRET}"}
    with gateway(apicurio, tmp_path / "tls") as front:
        front.rule = lambda each: forward(each) if each.headers["Authorization"] in accepted else (401, b"")

        def study(keys):
            return study_of(site, front.url, registry=keys)

        begin(study(tls | login))
        send(site, producers.avro(TRIP)(trip(1)))
        assert preflight_check(study(tls | {"bearer_token": "${REGISTRY_SECRET}"})).failure is None
        with pytest.raises(InputError, match=r"not trusted.*target\.schema_registry\.ca_file"):
            preflight_check(study(login))
        with pytest.raises(UnavailableError, match="does not answer"):
            preflight_check(study(login | {"ca_file": "tls/ca.pem"}))
        with pytest.raises(InputError, match=r"denies access \(401") as refusal:
            read(study(tls | login | {"password": "wrong-s3cret"}), 1)

        assert read(study(tls | login), 1) == [(trip(1), None)]
        assert "s3cret" not in f"{refusal.value}{journal(study(tls | login))}"
