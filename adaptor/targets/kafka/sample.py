"""The sample topic, through which the workers send the loop a fraction of the events and notes about losses."""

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
MAX_NOTE_BYTES = 1000


def sample_of(batch: RecordBatch, fraction: float) -> list[dict[str, Any]]:
    epoch = [(EPOCH_HEADER, b"%d" % batch.epoch)] if batch.epoch > 0 else []
    return [
        {
            "key": batch.key.encode(),
            # The archive keeps the whole of an oversized event. This prefix is enough for the loop to reject it.
            "value": body[: LARGEST_EVENT + 1],
            "timestamp_ms": max(timestamp, 0),
            "headers": [(ORIGIN_HEADER, origin), *epoch],
        }
        for offset, body, timestamp in zip(batch.offsets, batch.bodies, batch.times, strict=True)
        if is_sampled(origin := f"{batch.key}:{offset}".encode(), fraction)
    ]


def is_sampled(origin: bytes, fraction: float) -> bool:
    """Samples by a hash of the origin, not of the content, so the sample is unbiased and all workers agree on it."""
    return int.from_bytes(hashlib.blake2b(origin, digest_size=6).digest()) < fraction * 2**48


def note_message(note: str) -> dict[str, Any]:
    return {"value": note.encode(), "headers": [(NOTE_HEADER, b"")]}


def unwrap_sample(batch: RecordBatch, cursor: Cursor, notes: list[str]) -> Iterator[RecordBatch]:
    """Yields the events that are not duplicates, under their original keys and offsets. Updates `cursor` and `notes`.

    After a worker dies some events are sent twice, but always in order within a partition. An old offset with a newer
    leader epoch is not a duplicate: the partition was truncated.
    """
    for offset, body, timestamp, pairs in zip(batch.offsets, batch.bodies, batch.times, batch.headers, strict=True):
        headers = dict(pairs)
        key, _, tail = (headers.get(ORIGIN_HEADER) or b"").rpartition(b":")
        source_offset, epoch = _number(tail), _number(headers.get(EPOCH_HEADER)) or 0
        if NOTE_HEADER in headers:
            notes.append(body[:MAX_NOTE_BYTES].decode(errors="replace"))
        elif not key or source_offset is None:
            yield RecordBatch(batch.key, [offset], [body], [timestamp], epoch=batch.epoch)
        else:
            source = key.decode(errors="replace")
            latest = cursor.get(epoch_key(source), epoch)
            if source_offset >= cursor.get(source, 0) or epoch > latest:
                cursor[source], cursor[epoch_key(source)] = source_offset + 1, max(epoch, latest)
                yield RecordBatch(source, [source_offset], [body], [timestamp], epoch=epoch)


def _number(digits: bytes | None) -> int | None:
    return int(digits) if digits and digits.isdigit() and len(digits) < 19 else None
