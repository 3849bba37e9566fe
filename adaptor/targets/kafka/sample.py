"""The topic from the workers to the loop: a fraction of the events, and notes of what was lost."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import Any

from adaptor.core.events import LARGEST_EVENT, Cursor
from adaptor.targets.kafka.positions import epoch_key
from adaptor.targets.kafka.readers import RecordBatch

ORIGIN_HEADER = "adaptor-origin"
EPOCH_HEADER = "adaptor-epoch"
NOTE_HEADER = "adaptor-note"
LONGEST_NOTE = 1000


def sample_of(chunk: RecordBatch, fraction: float) -> list[dict[str, Any]]:
    epoch = [(EPOCH_HEADER, b"%d" % chunk.epoch)] if chunk.epoch > 0 else []
    return [
        {
            "key": chunk.key.encode(),
            # The archive has all of an oversized event, and this much is enough for the loop to reject it.
            "value": body[: LARGEST_EVENT + 1],
            "timestamp_ms": max(stamp, 0),
            "headers": [(ORIGIN_HEADER, origin), *epoch],
        }
        for offset, body, stamp in zip(chunk.offsets, chunk.bodies, chunk.times, strict=True)
        if is_sampled(origin := f"{chunk.key}:{offset}".encode(), fraction)
    ]


def is_sampled(origin: bytes, fraction: float) -> bool:
    """By where the event stands, not by what it says: the sample is fair, and every worker draws the same."""
    return int.from_bytes(hashlib.blake2b(origin, digest_size=6).digest()) < fraction * 2**48


def note_message(note: str) -> dict[str, Any]:
    return {"value": note.encode(), "headers": [(NOTE_HEADER, b"")]}


def unwrapped(chunk: RecordBatch, cursor: Cursor, notes: list[str]) -> Iterator[RecordBatch]:
    """The events that are new, as chunks of the system's own topics. It moves the cursor, and adds to the notes.

    A worker that dies passes some events on twice, but each partition's always in order. An old offset under a
    new epoch is no repeat: the partition has lost its tail.
    """
    for offset, body, stamp, pairs in zip(chunk.offsets, chunk.bodies, chunk.times, chunk.headers, strict=True):
        headers = dict(pairs)
        key, _, tail = (headers.get(ORIGIN_HEADER) or b"").rpartition(b":")
        place, epoch = _number(tail), _number(headers.get(EPOCH_HEADER)) or 0
        if NOTE_HEADER in headers:
            notes.append(body[:LONGEST_NOTE].decode(errors="replace"))
        elif not key or place is None:
            yield RecordBatch(chunk.key, [offset], [body], [stamp], epoch=chunk.epoch)
        else:
            source = key.decode(errors="replace")
            latest = cursor.get(epoch_key(source), epoch)
            if place >= cursor.get(source, 0) or epoch > latest:
                cursor[source], cursor[epoch_key(source)] = place + 1, max(epoch, latest)
                yield RecordBatch(source, [place], [body], [stamp], epoch=epoch)


def _number(digits: bytes | None) -> int | None:
    return int(digits) if digits and digits.isdigit() and len(digits) < 19 else None
