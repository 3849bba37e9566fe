"""Reads Protobuf messages as JSON values.

Protobuf's own JSON mapping does not suit metrics: it writes 64-bit integers, durations and decimals as text.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message_factory import GetMessageClass

from adaptor.targets.schema_registry.framing import message_indexes
from adaptor.targets.schema_registry.protobuf_files import load_file
from adaptor.targets.schema_registry.registry import Schema
from adaptor.targets.schema_registry.values import base64_text, decimal_number

Converter = Callable[[Any], Any]

_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_WELL_KNOWN: dict[str, Converter] = {
    **{f"google.protobuf.{kind}Value": lambda fields: fields["value"] for kind in _WRAPPED},
    "google.protobuf.Duration": lambda fields: fields["seconds"] + fields["nanos"] / 1e9,
    "google.protobuf.Timestamp": lambda fields: fields["seconds"] + fields["nanos"] / 1e9,
    "google.protobuf.Struct": lambda fields: fields["fields"],
    "google.protobuf.ListValue": lambda fields: fields["values"],
    "google.protobuf.Value": lambda fields: next(
        (value for name, value in fields.items() if value is not None and name != "null_value"), None
    ),
}


class ProtobufReader:
    def __init__(self, schema: Schema) -> None:
        self._source, self._file = load_file(schema)
        self._classes: dict[tuple[int, ...], Any] = {}
        self._fields: dict[str, list[tuple[str, bool, Converter | None]]] = {}
        """For each message type, its fields' names, whether they can be unset, and their converters."""

    def read(self, message: bytes, start: int) -> Any:
        indexes, start = message_indexes(message, start)
        if indexes not in self._classes:
            self._classes[indexes] = GetMessageClass(self._type_at(indexes))
        return self._value(self._classes[indexes].FromString(message[start:]))

    def read_all(self, messages: Sequence[bytes], start: int) -> None:
        return None

    def _type_at(self, indexes: tuple[int, ...]) -> Any:
        declared, by_name = list(self._source.message_type), self._file.message_types_by_name
        for index in indexes:
            # A map's entry type is never an event, so this producer has counted only the types in the .proto text.
            if index < len(declared) and declared[index].options.map_entry:
                declared = [each for each in declared if not each.options.map_entry]
            if index >= len(declared):
                raise ValueError("its message indexes name no message type")
            found = by_name[declared[index].name]
            declared, by_name = list(declared[index].nested_type), found.nested_types_by_name
        return found

    def _value(self, message: Any) -> Any:
        """A field without presence is never unset: proto3 leaves a 0 off the wire, and it is still a 0."""
        kind = message.DESCRIPTOR.full_name
        if kind == "confluent.type.Decimal":
            return decimal_number(message.value, message.scale)
        if kind not in self._fields:
            self._fields[kind] = [(f.name, f.has_presence, self._converter(f)) for f in message.DESCRIPTOR.fields]
        fields: dict[str, Any] = {}
        for name, has_presence, convert in self._fields[kind]:
            if has_presence and not message.HasField(name):
                fields[name] = None
            else:
                fields[name] = convert(getattr(message, name)) if convert else getattr(message, name)
        return _WELL_KNOWN[kind](fields) if kind in _WELL_KNOWN else fields

    def _converter(self, field: Any) -> Converter | None:
        if field.message_type and field.message_type.GetOptions().map_entry:
            of_value = self._item_converter(field.message_type.fields_by_name["value"])
            return (lambda entries: {key: of_value(entries[key]) for key in entries}) if of_value else dict
        of_item = self._item_converter(field)
        if field.is_repeated:
            return (lambda items: list(map(of_item, items))) if of_item else list
        return of_item

    def _item_converter(self, field: Any) -> Converter | None:
        if field.message_type:
            return self._value
        if field.enum_type:
            names = {each.number: each.name for each in reversed(field.enum_type.values)}
            return lambda number: names.get(number, number)
        return base64_text if field.type == FieldDescriptor.TYPE_BYTES else None
