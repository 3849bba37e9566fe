"""Vectorized grouping of rows by their fields, and running summaries for all groups at once."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from adaptor.core.arrays import Floats
from adaptor.stats.summary import Summary
from adaptor.traces.formats.table import Fields

FieldsKey = tuple[str, ...]

_PADDING = np.array([2**64 - 256**length for length in range(9)], dtype=np.uint64)
"""By field length, a mask with 0xFF in each byte past the field's end. UTF-8 text never contains 0xFF."""


def group_codes(columns: Sequence[Fields], count: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Returns each row's group, numbered in order of first appearance, and the index of each group's first row."""
    if not columns:
        return np.zeros(count, dtype=np.intp), np.zeros(1, dtype=np.intp)
    words, widths = zip(*map(_as_integers, columns), strict=True)
    *starts, _ = accumulate(widths, initial=0)
    size = starts[-1] + 8
    # Concatenate a row's fields into one key, so that hashing, which is most of the work, happens once per row.
    keys = np.empty(count * size, dtype=np.uint8)
    for start, column in zip(starts, words, strict=True):
        np.ndarray(count, "<u8", keys, start, (size,))[:] = column
    encoded = pa.Array.from_buffers(pa.binary(size), count, [None, pa.py_buffer(keys)]).dictionary_encode()
    codes = np.asarray(encoded.indices).astype(np.intp)
    return codes, np.searchsorted(np.maximum.accumulate(codes), np.arange(len(encoded.dictionary)))


def _as_integers(fields: Fields) -> tuple[NDArray[np.uint64], int]:
    """Returns an integer for each field that identifies it, and the number of low bytes that the integers use."""
    _, offsets, text = fields.buffers()
    borders = np.frombuffer(offsets, np.int32, len(fields) + 1, 4 * fields.offset).astype(np.intp)
    lengths = np.diff(borders)
    if (longest := int(lengths.max())) > 8:
        return np.asarray(fields.dictionary_encode().indices).astype(np.uint64), 4
    padded = b"".join([text or b"", bytes(8)])
    eight_bytes_from: NDArray[np.uint64] = np.ndarray(len(padded) - 7, "<u8", padded, 0, (1,))
    return eight_bytes_from.take(borders[:-1]) | _PADDING.take(lengths), longest


class GroupSummaries:
    """The count, mean and sum of squares of each group, updated as in Summary but on arrays."""

    def __init__(self) -> None:
        self._indices: dict[FieldsKey, int] = {}
        self._table = np.zeros((3, 0))

    def __len__(self) -> int:
        return len(self._indices)

    def add(self, keys: Sequence[FieldsKey], cells: NDArray[np.intp], rows: NDArray[np.intp], values: Floats) -> None:
        counts = np.bincount(cells)
        # Shift each group by one of its own values, so that a constant group has a variance of exactly zero.
        shifted = values - values[rows][cells]
        centres = np.bincount(cells, shifted) / counts
        squares = np.bincount(cells, (shifted - centres[cells]) ** 2)
        indices = [self._indices.setdefault(key, len(self._indices)) for key in keys]
        self._table = np.pad(self._table, ((0, 0), (0, len(self._indices) - self._table.shape[1])))
        before, means, spread = self._table[:, indices]
        gaps, shares = values[rows] + centres - means, counts / (before + counts)
        self._table[:, indices] = before + counts, means + gaps * shares, spread + squares + gaps**2 * before * shares

    def summaries(self) -> dict[FieldsKey, Summary]:
        columns = zip(self._indices, *self._table.tolist(), strict=True)
        return {key: Summary(int(count), mean, squares) for key, count, mean, squares in columns}
