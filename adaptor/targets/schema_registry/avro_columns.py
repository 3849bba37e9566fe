"""Decodes many Avro messages of one schema together, one field at a time, with numpy.

This is several times as fast as fastavro, which remains the reference: it reads small batches, and any batch in which
a message is malformed or unusual.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from operator import setitem
from typing import Any

import numpy as np

from adaptor.core.arrays import Integers
from adaptor.targets.schema_registry.values import base64_text

MIN_MESSAGES = 64
"""With fewer, numpy's cost for each call outweighs its speed."""
MAX_DEPTH = 32
MAX_ITEMS = 256
MAX_VARINT_BYTES = 10
MIN_SHARE_OF_COPIES = 0.1
"""The search for repeated strings ends at the first string that is rarer."""

Conversions = Mapping[str, Callable[..., Any]]


def read_columns(
    schema: Any, named: Mapping[str, Any], conversions: Conversions, messages: Sequence[bytes], start: int
) -> list[Any] | None:
    """Returns each message's value in JSON's types, or None if the messages must be read one by one.

    `schema` and `named` are as fastavro parses them. `conversions` has a function for each `type-logicalType`.
    """
    if len(messages) < MIN_MESSAGES:
        return None
    reader = _ColumnReader(named, conversions, messages, start)
    try:
        values = reader.read(schema, np.arange(len(messages)), 0)
    except (ValueError, IndexError):
        return None
    return values if (reader.positions == reader.ends).all() else None


class _ColumnReader:
    """Each method reads one value from each of the messages in `rows`, and advances their positions."""

    def __init__(
        self, named: Mapping[str, Any], conversions: Conversions, messages: Sequence[bytes], start: int
    ) -> None:
        self._named, self._conversions = named, conversions
        self._data = b"".join(messages)
        self._bytes = np.frombuffer(self._data, np.uint8)
        sizes = np.fromiter(map(len, messages), np.int64, len(messages))
        self.ends = sizes.cumsum()
        self.positions = self.ends - sizes + start

    def read(self, schema: Any, rows: Integers, depth: int) -> list[Any]:
        if depth > MAX_DEPTH:
            raise ValueError("nested too deeply")
        if isinstance(schema, list):
            return self._union(schema, rows, depth + 1)
        kind = schema if isinstance(schema, str) else schema["type"]
        values: list[Any]
        match kind:
            case "null":
                values = [None] * len(rows)
            case "boolean":
                values = (self._bytes[self._advance(rows, 1)] != 0).tolist()
            case "int" | "long":
                values = self._varints(rows).tolist()
            case "float" | "double":
                size = 4 if kind == "float" else 8
                with np.errstate(invalid="ignore"):
                    values = self._windows(self._advance(rows, size), size).view(f"<f{size}").ravel().tolist()
            case "string":
                values = self._strings(rows)
            case "bytes" | "fixed":
                sizes = self._counts(rows) if kind == "bytes" else schema["size"]
                chunks = self._chunks(self._advance(rows, sizes), sizes)
                logical = f"{kind}-{schema.get('logicalType')}" if isinstance(schema, dict) else ""
                convert = self._conversions.get(logical)
                values = list(map(convert, chunks, repeat(schema)) if convert else map(base64_text, chunks))
            case "enum":
                values = list(map(schema["symbols"].__getitem__, self._counts(rows).tolist()))
            case "record" | "error":
                values = self._records(schema["fields"], rows, depth + 1)
            case "array" | "map":
                values = self._collections(schema, rows, depth + 1)
            case _:
                values = self.read(self._named[kind], rows, depth)
        return values

    def _records(self, fields: list[Any], rows: Integers, depth: int) -> list[Any]:
        template = dict.fromkeys(field["name"] for field in fields)
        records = list(map(dict.copy, repeat(template, len(rows))))
        for field in fields:
            _run(map(setitem, records, repeat(field["name"]), self.read(field["type"], rows, depth)))
        return records

    def _union(self, branches: list[Any], rows: Integers, depth: int) -> list[Any]:
        chosen, values = self._counts(rows), [None] * len(rows)
        for branch in np.unique(chosen).tolist():
            places = np.flatnonzero(chosen == branch)
            found = self.read(branches[branch], rows[places], depth)
            if len(places) == len(rows):
                return found
            _run(map(values.__setitem__, places.tolist(), found))
        return values

    def _collections(self, schema: Any, rows: Integers, depth: int) -> list[Any]:
        """An array or a map is a series of blocks. Each starts with its count of items, and the last is empty."""
        is_map = schema["type"] == "map"
        collections: list[Any] = [{} if is_map else [] for _ in rows.tolist()]
        places, left = np.arange(len(rows)), np.zeros(len(rows), np.int64)
        for _ in range(MAX_ITEMS):
            starting = places[left[places] == 0]
            left[starting] = self._counts(rows[starting])
            if not len(places := places[left[places] > 0]):
                return collections
            owners, active = map(collections.__getitem__, places.tolist()), rows[places]
            if is_map:
                _run(map(setitem, owners, self._strings(active), self.read(schema["values"], active, depth)))
            else:
                _run(map(list.append, owners, self.read(schema["items"], active, depth)))
            left[places] -= 1
        raise ValueError("too many items")

    def _strings(self, rows: Integers) -> list[str]:
        sizes = self._counts(rows)
        starts = self._advance(rows, sizes)
        # Tags and labels repeat. Decoding each only once also saves hashing it again wherever it is looked up.
        distinct, copies = self._distinct(starts, sizes)
        texts = np.array(list(map(bytes.decode, self._chunks(starts[distinct], sizes[distinct]))), dtype=object)
        strings: list[str] = texts[copies].tolist()
        return strings

    def _distinct(self, starts: Integers, sizes: Integers) -> tuple[Integers, Integers]:
        """Returns the places of the chunks to decode, and for each chunk, which of those it equals."""
        original, unmatched = np.arange(len(starts)), np.ones(len(starts), np.bool_)
        while unmatched.any():
            first = int(unmatched.argmax())
            same = np.flatnonzero(unmatched & (sizes == sizes[first]))
            if size := int(sizes[first]):
                chunks = self._windows(starts[same], size).view(f"V{size}").ravel()
                same = same[chunks == chunks[0]]
            original[same], unmatched[same] = first, False
            if len(same) < MIN_SHARE_OF_COPIES * len(starts):
                break
        is_original = original == np.arange(len(starts))
        return np.flatnonzero(is_original), (is_original.cumsum() - 1)[original]

    def _chunks(self, starts: Integers, sizes: Integers | int) -> list[bytes]:
        data = self._data
        return [data[start:end] for start, end in zip(starts.tolist(), (starts + sizes).tolist(), strict=True)]

    def _windows(self, starts: Integers, size: int) -> np.ndarray[Any, np.dtype[np.uint8]]:
        return np.lib.stride_tricks.sliding_window_view(self._bytes, size)[starts]

    def _counts(self, rows: Integers) -> Integers:
        if ((counts := self._varints(rows)) < 0).any():
            raise ValueError("a negative count")
        return counts

    def _varints(self, rows: Integers) -> Integers:
        zigzag, places = np.zeros(len(rows), np.uint64), np.arange(len(rows))
        for shift in range(0, 7 * MAX_VARINT_BYTES, 7):
            byte = self._bytes[self._advance(rows[places], 1)]
            zigzag[places] |= (byte & 0x7F).astype(np.uint64) << shift
            if not len(places := places[byte > 0x7F]):
                return (zigzag >> 1).astype(np.int64) ^ -(zigzag & 1).astype(np.int64)
        raise ValueError("a number is too long")

    def _advance(self, rows: Integers, sizes: Integers | int) -> Integers:
        """Returns the positions from before the step."""
        starts: Integers = self.positions[rows]
        if (sizes > self.ends[rows] - starts).any():
            raise ValueError("a message ends too early")
        self.positions[rows] = starts + sizes
        return starts


def _run(calls: map[Any]) -> None:
    """Makes the calls without a Python loop."""
    deque(calls, maxlen=0)
