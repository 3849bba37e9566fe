"""A trace's measurements, summed up for each combination of some columns' fields, a chunk at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from adaptor.errors import InputError
from adaptor.stats.cell_table import MAX_MAGNITUDE
from adaptor.stats.summary import Summary
from adaptor.traces.limits import MOST_CELLS
from adaptor.traces.reader import Trace
from adaptor.traces.table import Chunk, Fields
from adaptor.words import counted

Floats = NDArray[np.float64]
Key = tuple[str, ...]


@dataclass
class Groups:
    """Fields are not yet levels here, since what one means can depend on the rest of its column."""

    first_lines: list[dict[str, int]]
    """For each column, where each of its fields first occurs."""
    summaries: dict[Key, Summary] = field(default_factory=dict)
    values: dict[Key, list[Floats]] = field(default_factory=dict)
    """Only where they were asked for."""
    left_out: Counter[str] = field(default_factory=Counter)
    """Rows, by reason."""


def group(
    trace: Trace,
    by: Sequence[str],
    metric: str,
    log: bool,
    *,
    most_levels: Mapping[str, int] | None = None,
    coarsen: Mapping[str, Callable[[str, int], str]] | None = None,
    keep_values: bool = False,
) -> Groups:
    """`coarsen` replaces a column's fields, given with their lines, before they are told apart."""
    groups, totals, measured = Groups([{} for _ in by]), _Totals(), trace.column(metric)
    for whole in trace.chunks([metric, *by]):
        values = measured.measurements(whole.columns[0], whole.lines)
        usable = _usable(values, metric, log, groups.left_out)
        chunk = Chunk(whole.lines, whole.columns[1:]).where(usable)
        if not len(chunk):
            continue
        values = np.log(values[usable]) if log else values[usable]
        columns = []
        for name, fields, first_lines in zip(by, chunk.columns, groups.first_lines, strict=True):
            columns.append(_encode(fields, chunk.lines, first_lines, (coarsen or {}).get(name)))
            # A level may have a few spellings.
            if len(first_lines) > 2 * (most := (most_levels or {}).get(name, MOST_CELLS)):
                raise too_many_levels(trace, name, most)
        cells, rows = _cells(columns, len(chunk))
        parts = [[spellings[code] for code in codes[rows].tolist()] for spellings, codes in columns]
        keys = list(zip(*parts, strict=True)) if by else [()]
        totals.add(keys, cells, rows, values)
        if len(totals.places) > MOST_CELLS:
            most, name = max(zip(map(len, groups.first_lines), by, strict=True))
            raise InputError(
                f"{trace.path.name} has over {MOST_CELLS:,} cells, or combinations of levels, which is the limit. "
                f"Use fewer columns: '{name}' has the most levels, with {most:,} or more."
            )
        if keep_values:
            ordered = np.split(values[np.argsort(cells, kind="stable")], np.cumsum(np.bincount(cells))[:-1])
            for key, part in zip(keys, ordered, strict=True):
                groups.values.setdefault(key, []).append(part)
    groups.summaries = totals.summaries()
    groups.left_out = trace.left_out + groups.left_out
    return groups


def too_many_levels(trace: Trace, name: str, most: int) -> InputError:
    return InputError(
        f"'{name}' in {trace.path.name} has over {most:,} levels, which is the limit. It is likely an id, "
        "a timestamp or a measurement: leave it out, or cut it into ranges."
    )


def left_out_notes(trace: Trace, left_out: Counter[str]) -> list[str]:
    return [f"Left out {counted(rows, 'row')} of {trace.path.name}: {reason}." for reason, rows in left_out.items()]


def no_usable_row(trace: Trace, left_out: Counter[str]) -> InputError:
    return InputError(" ".join([f"{trace.path.name} has no usable row.", *left_out_notes(trace, left_out)]))


def _usable(values: Floats, metric: str, log: bool, left_out: Counter[str]) -> NDArray[np.bool_]:
    usable: NDArray[np.bool_] = (values <= MAX_MAGNITUDE) & (values > 0 if log else values >= -MAX_MAGNITUDE)
    others = values[~usable]
    finite = others[np.isfinite(others)]
    huge = int((np.abs(finite) > MAX_MAGNITUDE).sum())
    left_out[f"{metric} is missing"] += int(np.isnan(others).sum())
    left_out[f"{metric} is not finite"] += int(np.isinf(others).sum())
    left_out[f"{metric} is beyond {MAX_MAGNITUDE:g}, too large for the statistics"] += huge
    left_out[f"{metric} is not above 0, as the log transform needs"] += len(finite) - huge
    return usable


def _encode(
    fields: Fields, lines: NDArray[np.int64], first_lines: dict[str, int], coarsen: Callable[[str, int], str] | None
) -> tuple[list[str], NDArray[np.int32]]:
    encoded = fields.dictionary_encode()
    spellings, codes = encoded.dictionary.to_pylist(), np.asarray(encoded.indices)
    if coarsen or any(each not in first_lines for each in spellings):
        firsts = lines[np.unique(codes, return_index=True)[1]].tolist()
        if coarsen:
            coarse = pa.array(map(coarsen, spellings, firsts), pa.string())
            return _encode(coarse.take(codes), lines, first_lines, None)
        for spelling, line in zip(spellings, firsts, strict=True):
            first_lines.setdefault(spelling, line)
    return spellings, codes


def _cells(
    columns: Sequence[tuple[list[str], NDArray[np.int32]]], count: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each row's cell, numbered in order of appearance, and one row of each cell."""
    combined, size = np.zeros(count, dtype=np.int64), 1
    for spellings, codes in columns:
        if size * len(spellings) >= 2**63:
            combined, size = np.unique(combined, return_inverse=True)[1], count
        combined *= len(spellings)
        combined += codes
        size *= len(spellings)
    encoded = pa.array(combined).dictionary_encode()
    cells = np.asarray(encoded.indices).astype(np.intp)
    rows = np.empty(len(encoded.dictionary), dtype=np.intp)
    rows[cells] = np.arange(count)
    return cells, rows


class _Totals:
    """Summary's arithmetic, for many cells at once."""

    def __init__(self) -> None:
        self.places: dict[Key, int] = {}
        self._table = np.zeros((3, 0))

    def add(self, keys: Sequence[Key], cells: NDArray[np.intp], rows: NDArray[np.intp], values: Floats) -> None:
        counts = np.bincount(cells)
        # Measured from one of its own values, a constant cell has a spread of exactly zero.
        shifted = values - values[rows][cells]
        centres = np.bincount(cells, shifted) / counts
        squares = np.bincount(cells, (shifted - centres[cells]) ** 2)
        places = [self.places.setdefault(key, len(self.places)) for key in keys]
        self._table = np.pad(self._table, ((0, 0), (0, len(self.places) - self._table.shape[1])))
        before, means, spread = self._table[:, places]
        gaps, shares = values[rows] + centres - means, counts / (before + counts)
        self._table[:, places] = before + counts, means + gaps * shares, spread + squares + gaps**2 * before * shares

    def summaries(self) -> dict[Key, Summary]:
        columns = zip(self.places, *self._table.tolist(), strict=True)
        return {key: Summary(int(count), mean, squares) for key, count, mean, squares in columns}
