"""Turns framed messages into JSON events, so that nothing after it needs a schema or the registry.

A message becomes an invalid event only through a fault of its own, and then keeps its bytes. If the registry cannot be
asked, `decode` raises, and the caller must read the same messages again later.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from pydantic_core import to_json

from adaptor.core.events import INVALID_FIELD, LARGEST_EVENT
from adaptor.errors import AdaptorError, UnavailableError
from adaptor.targets.schema_registry.framing import RecordHeaders, frame_of, group_by_frame, schema_header, schema_id
from adaptor.targets.schema_registry.registry import RegistryClient, Schema, UnknownSchemaError
from adaptor.targets.schema_registry.values import base64_text

RAW_FIELD = "adaptor_raw"
"""The bytes of a message that could not be decoded, with its frame first."""
UNKNOWN_SECONDS = 10.0
"""How long a schema may be unknown before its events are invalid. A registry's replica may lag, or be starting."""
MAX_UNKNOWN = 10_000
MAX_REPEATED_LOOKUPS = 5
"""For one batch. Binary junk can name thousands of unknown schemas, and asking for all again would never finish."""


class Reader(Protocol):
    """Reads the messages of one schema. `start` is the size of their frame."""

    def read(self, message: bytes, start: int) -> Any:
        """Returns the message's value, in which bytes may remain. It may raise any exception."""

    def read_all(self, messages: Sequence[bytes], start: int) -> list[Any] | None:
        """Returns all values, in JSON's types alone, or None if the messages must be read one by one."""


@dataclass(frozen=True, slots=True)
class _Format:
    """How the messages of one frame are read. With neither a reader nor a fault, their payload is JSON."""

    reader: Reader | None = None
    fault: str = ""


@dataclass(frozen=True, slots=True)
class _Unknown:
    what: str
    since: float


class MessageDecoder:
    def __init__(self, registry: RegistryClient, waits_for_unknown: bool) -> None:
        self._registry, self._waits_for_unknown = registry, waits_for_unknown
        self._formats: dict[bytes, _Format] = {b"": _Format()}
        self._unknown: dict[bytes, _Unknown] = {}

    def decode(self, bodies: list[bytes], headers: Sequence[RecordHeaders]) -> tuple[list[bytes], list[Any]]:
        """Returns the bodies as JSON, and their parsed objects if those are at hand for all, or else an empty list."""
        if any(headers):
            bodies = [schema_header(own) + body for own, body in zip(headers, bodies, strict=True)]
        groups = group_by_frame(bodies)
        formats = self._formats_of(list(groups))
        if len(groups) == 1:
            return _to_json(bodies, *formats.popitem())
        texts: dict[int, bytes] = {}
        for frame, indices in groups.items():
            found, _ = _to_json([bodies[index] for index in indices], frame, formats[frame])
            texts.update(zip(indices, found, strict=True))
        return [texts[index] for index in range(len(bodies))], []

    def _formats_of(self, frames: list[bytes]) -> dict[bytes, _Format]:
        """Looks all frames up before it waits for any, so that several unknown schemas cost one wait."""
        if len(self._unknown) > MAX_UNKNOWN:
            self._unknown.clear()
        formats, now = {}, time.monotonic()
        for frame in [each for each in frames if each in self._unknown][MAX_REPEATED_LOOKUPS:]:
            formats[frame] = _Format(fault=f"the Schema Registry does not have {self._unknown[frame].what}")
        for frame in frames:
            try:
                formats[frame] = formats.get(frame) or self._formats.get(frame) or self._load(frame)
            except UnknownSchemaError as error:
                formats[frame] = _Format(fault=f"the Schema Registry does not have {error}")
                self._unknown.setdefault(frame, _Unknown(str(error), now))
        for unknown in filter(None, map(self._unknown.get, frames if self._waits_for_unknown else ())):
            if now - unknown.since < UNKNOWN_SECONDS:
                raise UnavailableError(
                    f"{self._registry.name} does not have {unknown.what}. Its events are invalid unless it appears "
                    f"within {UNKNOWN_SECONDS:g} s."
                )
        return formats

    def _load(self, frame: bytes) -> _Format:
        schema = self._registry.schema(schema_id(frame))
        try:
            found = _Format(_reader_of(schema))
        except (AdaptorError, ImportError, MemoryError):
            raise
        except Exception as error:  # Each library has its own.
            found = _Format(fault=f"its schema {schema_id(frame)} cannot be used: {str(error)[:200]}")
        self._formats[frame] = found
        self._unknown.pop(frame, None)
        return found


def _reader_of(schema: Schema) -> Reader | None:
    if schema.kind == "AVRO":
        from adaptor.targets.schema_registry.avro import AvroReader

        return AvroReader(schema)
    if schema.kind == "PROTOBUF":
        from adaptor.targets.schema_registry.protobuf import ProtobufReader

        return ProtobufReader(schema)
    if schema.kind != "JSON":
        raise ValueError(f"it has the type {schema.kind}")
    return None


def _to_json(messages: list[bytes], frame: bytes, form: _Format) -> tuple[list[bytes], list[Any]]:
    if form.fault:
        return [_invalid(message, form.fault) for message in messages], []
    if form.reader is None:
        return [message[len(frame) :] for message in messages], []
    if (values := form.reader.read_all(messages, len(frame))) is None:
        return [_one_to_json(message, frame, form.reader) for message in messages], []
    texts = list(map(to_json, values))
    are_events = set(map(type, values)) == {dict} and max(map(len, texts)) <= LARGEST_EVENT
    return texts, values if are_events else []


def _one_to_json(message: bytes, frame: bytes, reader: Reader) -> bytes:
    if len(message) > LARGEST_EVENT:
        return message
    try:
        return to_json(reader.read(message, len(frame)), bytes_mode="base64")
    except Exception:  # Malformed bytes raise nearly any kind. Their texts differ, and would split the counts.
        return _invalid(message, f"it does not match its schema {schema_id(frame)}")


def _invalid(message: bytes, reason: str) -> bytes:
    return to_json({INVALID_FIELD: reason, RAW_FIELD: base64_text(message)})


def reject_framed(bodies: list[bytes], headers: Sequence[RecordHeaders], table: str) -> list[bytes]:
    """For a study without a registry: makes each framed message an invalid event that names the missing table."""
    if not bodies or (min(bodies) >= b"\x02" and not (headers and schema_header(headers[0]))):
        return bodies
    reason = f"it is in a Schema Registry's format (Avro, Protobuf or JSON Schema), and {table}.url is not set"
    # With its frame in a header, a JSON Schema event is plain JSON.
    messages = [
        body if body.startswith(b"{") and body.rstrip().endswith(b"}") else schema_header(own) + body
        for body, own in zip(bodies, headers or [()] * len(bodies), strict=True)
    ]
    return [_invalid(message, reason) if frame_of(message) else message for message in messages]
