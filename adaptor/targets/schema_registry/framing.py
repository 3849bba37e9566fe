"""Confluent's wire format: which schema a message names, and where its payload starts.

A frame is the byte 0 and a 4-byte id, or the byte 1 and a 16-byte GUID. It is either before the payload or in a header.
"""

from __future__ import annotations

from collections.abc import Sequence
from uuid import UUID

SCHEMA_HEADER = "__value_schema_id"
_FRAME_BYTES = {b"\x00": 5, b"\x01": 17}

RecordHeaders = Sequence[tuple[str, bytes]]


def frame_of(message: bytes) -> bytes:
    """Returns the frame at the start of a message, or nothing if it has none."""
    size = _FRAME_BYTES.get(message[:1], 0)
    return message[:size] if len(message) >= size else b""


def schema_id(frame: bytes) -> int | UUID:
    return UUID(bytes=frame[1:]) if frame[0] else int.from_bytes(frame[1:])


def schema_header(headers: RecordHeaders | None) -> bytes:
    """Returns the header that holds the frame, or nothing. Before the body, it makes the message's prefix form."""
    value = dict(headers).get(SCHEMA_HEADER) if headers else None
    return value if value and frame_of(value) else b""


def group_by_frame(messages: Sequence[bytes]) -> dict[bytes, Sequence[int]]:
    """Returns the messages' indices by frame. Those without a frame are under the empty key."""
    # Most batches have one schema, and then the first and the last in sorted order have the same frame.
    if (frame := frame_of(min(messages))) and max(messages).startswith(frame):
        return {frame: range(len(messages))}
    groups: dict[bytes, list[int]] = {}
    for index, message in enumerate(messages):
        groups.setdefault(frame_of(message), []).append(index)
    return dict(groups)


def message_indexes(message: bytes, at: int) -> tuple[tuple[int, ...], int]:
    """Reads the path to a Protobuf message's type within its file. Returns it, and where the payload starts."""
    count, at = _zigzag_varint(message, at)
    indexes = []
    for _ in range(count):
        index, at = _zigzag_varint(message, at)
        indexes.append(index)
    return tuple(indexes) or (0,), at


def _zigzag_varint(message: bytes, at: int) -> tuple[int, int]:
    value = 0
    for place, byte in enumerate(message[at : at + 5]):
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80 and not value & 1:
            return value >> 1, at + place + 1
        if byte < 0x80:
            break
    raise ValueError("its message indexes are malformed")
