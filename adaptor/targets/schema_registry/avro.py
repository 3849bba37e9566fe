"""Reads Avro messages with the schema that they were written with."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from io import BytesIO
from typing import Any
from uuid import UUID

import fastavro
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS

from adaptor.targets.schema_registry.avro_columns import read_columns
from adaptor.targets.schema_registry.registry import Schema
from adaptor.targets.schema_registry.values import decimal_number

# Under names of their own, so that other users of fastavro in this process are not affected.
_CONVERSIONS = {
    "bytes-adaptor-decimal": lambda data, schema, _=None: decimal_number(data, schema.get("scale", 0)),
    "fixed-adaptor-decimal": lambda data, schema, _=None: decimal_number(data, schema.get("scale", 0)),
    "fixed-adaptor-uuid": lambda data, schema, _=None: str(UUID(bytes=data)),
}
LOGICAL_READERS.update(_CONVERSIONS)


class AvroReader:
    def __init__(self, schema: Schema) -> None:
        self._named: dict[str, Any] = {}
        for text in schema.references.values():
            self._parse(text)
        self._schema = self._parse(schema.text)
        # The compiled reader has no limit on its depth, so a deeply nested message would crash the process.
        self._read = (_read_py if _has_recursive_type(self._named) else fastavro).schemaless_reader

    def read(self, message: bytes, start: int) -> Any:
        stream = BytesIO(message)
        stream.seek(start)
        record = self._read(stream, self._schema, None)
        if stream.tell() != len(message):
            raise ValueError("bytes are left over")
        return record

    def read_all(self, messages: Sequence[bytes], start: int) -> list[Any] | None:
        return read_columns(self._schema, self._named, _CONVERSIONS, messages, start)

    def _parse(self, text: str) -> Any:
        # A reference may define a type again that another one has defined, which fastavro allows across calls.
        return fastavro.parse_schema(json.loads(text, object_hook=_with_json_types), self._named)


def _has_recursive_type(named: dict[str, Any]) -> bool:
    try:
        TopologicalSorter({name: set(_types_in(schema)) for name, schema in named.items()}).prepare()
    except CycleError:
        return True
    return False


def _types_in(schema: Any) -> Iterator[str]:
    """Yields the names of the types that a schema uses, at any depth."""
    if isinstance(schema, str):
        yield schema
    elif isinstance(schema, list):
        for each in schema:
            yield from _types_in(each)
    else:
        yield from _types_in([schema[key] for key in ("type", "fields", "items", "values") if key in schema])


def _with_json_types(node: dict[str, Any]) -> dict[str, Any]:
    """Drops the logical types that are numbers or text already, so that a time or a duration can be a metric."""
    if (logical := node.pop("logicalType", None)) and f"{node.get('type')}-adaptor-{logical}" in _CONVERSIONS:
        node["logicalType"] = f"adaptor-{logical}"
    # A default plays no part in reading, and registries accept some that fastavro refuses.
    node.pop("default", None)
    return node
