"""Summaries of many cells at once, from columns of fields."""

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

_FILLERS = np.array([2**64 - 256**length for length in range(9)], dtype=np.uint64)
"""By a field's length: 0xFF, which no UTF-8 text has, in each byte past its end."""


def combinations(columns: Sequence[Fields], count: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each row's combination of fields, numbered in order of appearance, and the first row of each."""
    if not columns:
        return np.zeros(count, dtype=np.intp), np.zeros(1, dtype=np.intp)
    words, widths = zip(*map(_words, columns), strict=True)
    *starts, _ = accumulate(widths, initial=0)
    size = starts[-1] + 8
    # Side by side in one key, a row's fields are hashed once, which is most of the work.
    keys = np.empty(count * size, dtype=np.uint8)
    for start, column in zip(starts, words, strict=True):
        np.ndarray(count, "<u8", keys, start, (size,))[:] = column
    encoded = pa.Array.from_buffers(pa.binary(size), count, [None, pa.py_buffer(keys)]).dictionary_encode()
    codes = np.asarray(encoded.indices).astype(np.intp)
    return codes, np.searchsorted(np.maximum.accumulate(codes), np.arange(len(encoded.dictionary)))


def _words(fields: Fields) -> tuple[NDArray[np.uint64], int]:
    """A number for each field that tells it from the others, and how many of its low bytes do so."""
    _, offsets, text = fields.buffers()
    borders = np.frombuffer(offsets, np.int32, len(fields) + 1, 4 * fields.offset).astype(np.intp)
    lengths = np.diff(borders)
    if (longest := int(lengths.max())) > 8:
        return np.asarray(fields.dictionary_encode().indices).astype(np.uint64), 4
    padded = b"".join([text or b"", bytes(8)])
    eight_bytes_from: NDArray[np.uint64] = np.ndarray(len(padded) - 7, "<u8", padded, 0, (1,))
    return eight_bytes_from.take(borders[:-1]) | _FILLERS.take(lengths), longest


class Totals:
    """The arithmetic of Summary, on arrays."""

    def __init__(self) -> None:
        self._places: dict[FieldsKey, int] = {}
        self._table = np.zeros((3, 0))

    def __len__(self) -> int:
        return len(self._places)

    def add(self, keys: Sequence[FieldsKey], cells: NDArray[np.intp], rows: NDArray[np.intp], values: Floats) -> None:
        counts = np.bincount(cells)
        # Measured from one of its own values, a constant cell has a spread of exactly zero.
        shifted = values - values[rows][cells]
        centres = np.bincount(cells, shifted) / counts
        squares = np.bincount(cells, (shifted - centres[cells]) ** 2)
        places = [self._places.setdefault(key, len(self._places)) for key in keys]
        self._table = np.pad(self._table, ((0, 0), (0, len(self._places) - self._table.shape[1])))
        before, means, spread = self._table[:, places]
        gaps, shares = values[rows] + centres - means, counts / (before + counts)
        self._table[:, places] = before + counts, means + gaps * shares, spread + squares + gaps**2 * before * shares

    def summaries(self) -> dict[FieldsKey, Summary]:
        columns = zip(self._places, *self._table.tolist(), strict=True)
        return {key: Summary(int(count), mean, squares) for key, count, mean, squares in columns}
