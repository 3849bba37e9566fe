"""Summaries of many cells at once, from columns of fields."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from adaptor.stats.summary import Summary
from adaptor.traces.table import Fields

Floats = NDArray[np.float64]
Key = tuple[str, ...]


def combinations(columns: Sequence[Fields], count: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each row's combination of fields, numbered in order of appearance, and the first row of each."""
    if not columns:
        return np.zeros(count, dtype=np.intp), np.zeros(1, dtype=np.intp)
    # No UTF-8 text has this byte in it.
    joined = pc.binary_join_element_wise(*(fields.cast(pa.binary()) for fields in columns), b"\xff")
    codes = np.asarray(joined.dictionary_encode().indices).astype(np.intp)
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


class Totals:
    """The arithmetic of Summary, on arrays."""

    def __init__(self) -> None:
        self._places: dict[Key, int] = {}
        self._table = np.zeros((3, 0))

    def __len__(self) -> int:
        return len(self._places)

    def add(self, keys: Sequence[Key], cells: NDArray[np.intp], rows: NDArray[np.intp], values: Floats) -> None:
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

    def summaries(self) -> dict[Key, Summary]:
        columns = zip(self._places, *self._table.tolist(), strict=True)
        return {key: Summary(int(count), mean, squares) for key, count, mean, squares in columns}
