"""What needs no server: the settings, and the batch decoder for Avro against fastavro."""

import json
import random
import sys
from io import BytesIO
from pathlib import Path

import fastavro
import pytest
from pydantic_core import to_json

from adaptor.errors import InputError
from adaptor.targets import open_target
from adaptor.targets.schema_registry.avro import AvroReader
from adaptor.targets.schema_registry.registry import Schema
from registries import record
from systems import command, study, write_study

PRIMITIVES = {
    "null": [None],
    "boolean": [False, True],
    "int": [0, -1, 63, 64, -(2**31), 2**31 - 1],
    "long": [0, -65, 2**53 + 1, -(2**63), 2**63 - 1],
    "float": [0.0, 0.1, -1e30, float("inf")],
    "double": [0.0, -0.0, 1 / 3, 5e-324, float("nan")],
    "string": ["", "a", "a\0", 'q"\\\n},{"', "é😀", "x" * 200],
    "bytes": [b"", b"\0", b"\xff\xfe\xfd"],
}


def random_type(chance, depth):
    """Returns a schema, and a function that draws a value of it."""
    kind = chance.choice([*PRIMITIVES, "enum", "fixed", *["union", "record", "array", "map"] * 2 * (depth < 3)])
    name = f"n{chance.getrandbits(60)}"
    if kind in PRIMITIVES:
        return kind, lambda: chance.choice(PRIMITIVES[kind])
    if kind == "enum":
        return {"type": kind, "name": name, "symbols": ["A", "B"]}, lambda: chance.choice("AB")
    if kind == "fixed":
        return {"type": kind, "name": name, "size": 3}, lambda: chance.randbytes(3)
    inner, draw = random_type(chance, depth + 1)
    if kind == "union":
        return ["null", record(name, a=inner)], lambda: chance.choice([None, {"a": draw()}])
    if kind == "array":
        return {"type": kind, "items": inner}, lambda: [draw() for _ in range(chance.randrange(4))]
    if kind == "map":
        return {"type": kind, "values": inner}, lambda: {
            key: draw() for key in chance.sample("abé", chance.randrange(4))
        }
    other, draw_other = random_type(chance, depth + 1)
    return record(name, a=inner, b=other), lambda: {"a": draw(), "b": draw_other()}


@pytest.mark.parametrize("seed", range(60))
def test_a_batch_is_read_as_fastavro_reads_each_message_even_if_damaged(seed):
    chance = random.Random(seed)
    fields = {name: random_type(chance, 0) for name in "abcd"}
    schema, messages = record("Event", **{name: kind for name, (kind, _) in fields.items()}), []
    for _ in range(80):
        fastavro.schemaless_writer(stream := BytesIO(), schema, {name: draw() for name, (_, draw) in fields.items()})
        messages.append(b"frame" + stream.getvalue())
    reader = AvroReader(Schema("AVRO", json.dumps(schema), {}))

    def one_by_one(batch):
        return to_json([reader.read(message, 5) for message in batch], bytes_mode="base64")

    assert to_json(reader.read_all(messages, 5)) == one_by_one(messages)
    for _ in range(10):
        damaged, index = list(messages), chance.randrange(len(messages))
        at = chance.randint(5, len(messages[index]))
        damaged[index] = messages[index][:at] + chance.randbytes(1) + messages[index][at + chance.randrange(3) :]
        if (values := reader.read_all(damaged, 5)) is not None:
            assert to_json(values) == one_by_one(damaged)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"url": "localhost:8081"}, "should be a URL"),
        ({"url": "http://a,http://b"}, "one address"),
        ({"username": "me"}, "go together"),
        ({"username": "me", "password": "s3cret", "bearer_token": "s3cret"}, "only one of"),
        ({"bearer_token": "s3cret\nX: y"}, "one word"),
        ({"ca_file": "ca.pem"}, "https://"),
        ({"url": "https://127.0.0.1", "ca_file": "ca.pem"}, r"target\.schema_registry\.ca_file: there is no file"),
        ({"url": "https://127.0.0.1", "cert_file": "junk.pem"}, "Cannot load the certificate"),
    ],
)
def test_wrong_settings_are_named_without_their_secrets(keys, words):
    Path("junk.pem").write_text("junk")
    target = {"type": "kafka", "servers": "127.0.0.1:19092", "topics": "a", "commands": "b"}
    with pytest.raises(InputError, match=words) as raised:
        open_target(study(target=target | {"schema_registry": {"url": "http://127.0.0.1"} | keys}))
    assert "s3cret" not in str(raised.value)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "fastavro", None)
    target = {"type": "kafka", "servers": "127.0.0.1:19092", "topics": "a", "commands": "b"}
    with pytest.raises(InputError, match=r"target\.schema_registry needs the extra 'schemas'"):
        open_target(study(target=target | {"schema_registry": {"url": "http://127.0.0.1"}}))


def test_check_fails_for_any_source_whose_sample_cannot_be_scored():
    Path("trace.csv").write_text("x,y\n" + "0.9,-1\n" * 20)
    parameters = {"x": {"type": "float", "low": 0, "high": 1, "baseline": 0.9}}
    objective, target = {"metric": "y", "transform": "log"}, {"type": "replay", "path": "trace.csv"}
    write_study({"name": "a", "parameters": parameters, "objective": objective, "target": target})

    done = command("check", "study.toml", "--json", status=1)
    assert "y is not above 0" in json.loads(done.stdout)["failure"]
    assert "No sampled event can be scored" in done.stderr
