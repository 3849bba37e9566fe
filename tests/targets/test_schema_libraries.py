"""Decoding without Confluent's serializers, which would keep these libraries from their lowest versions."""

import json

from adaptor.targets.schema_registry.avro import AvroReader
from adaptor.targets.schema_registry.protobuf import ProtobufReader
from adaptor.targets.schema_registry.registry import Schema


def test_avro():
    fields = [{"name": "n", "type": ["null", "long"]}, {"name": "unit", "type": "string"}]
    reader = AvroReader(Schema("AVRO", json.dumps({"type": "record", "name": "Event", "fields": fields}), {}))

    assert reader.read(b"\x02\x0e\x04ms", 0) == {"n": 7, "unit": "ms"}


def test_protobuf():
    text = """
        syntax = "proto3";
        import "google/type/date.proto";
        message Event { google.type.Date day = 1; repeated int32 counts = 2; }
    """
    event = ProtobufReader(Schema("PROTOBUF", text, {})).read(b"\x00" + b"\x0a\x02\x10\x05" + b"\x12\x02\x01\x02", 0)

    assert event == {"day": {"year": 0, "month": 5, "day": 0}, "counts": [1, 2]}
