"""Groups a trace's rows by the fields of some columns, and summarizes a metric for each group, chunk by chunk."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from adaptor.core.arrays import Integers
from adaptor.core.formatting import counted
from adaptor.errors import InputError
from adaptor.stats.estimation.statistic import Observations, Statistic
from adaptor.stats.summary import Summary
from adaptor.traces.fields import StatisticReader, usable_rows
from adaptor.traces.formats.table import Chunk, Fields
from adaptor.traces.limits import MAX_CELLS
from adaptor.traces.reader import Trace
from adaptor.traces.totals import FieldsKey, GroupSummaries, group_codes


@dataclass(frozen=True, slots=True)
class GroupedChunk:
    """The usable rows of one chunk."""

    keys: list[FieldsKey]
    groups: NDArray[np.intp]
    """For each row, the index of its fields in `keys`."""
    first_rows: NDArray[np.intp]
    first_lines: list[int]
    observations: Observations


class GroupedRows:
    """A trace's rows with the fields that a statistic reads, grouped by their fields in the columns `by`.

    `log` leaves out values that have no logarithm. `coarsen` gives a column a function from a field and its line to
    the field to group by, such as its range.
    """

    def __init__(
        self,
        trace: Trace,
        by: Sequence[str],
        statistic: Statistic,
        log: bool,
        coarsen: Mapping[str, Callable[[str, int], str]] | None = None,
    ) -> None:
        self.trace, self.by, self.statistic, self.log = trace, by, statistic, log
        self.reader, self._coarsen = StatisticReader(trace, statistic), coarsen or {}

    def chunks(self, left_out: Counter[str] | None = None) -> Generator[GroupedChunk]:
        """Reads the trace, and counts the unusable rows in `left_out`."""
        with _read_ahead(self.trace.chunks([*self.reader.names, *self.by])) as chunks:
            for whole in chunks:
                observations = self.reader.read(whole)
                usable = usable_rows(observations, self.log, Counter() if left_out is None else left_out)
                chunk = Chunk(whole.lines, whole.columns[len(self.reader.names) :]).where(usable)
                if not len(chunk):
                    continue
                columns = [
                    _replaced(fields, chunk.lines, self._coarsen[name]) if name in self._coarsen else fields
                    for name, fields in zip(self.by, chunk.columns, strict=True)
                ]
                groups, rows = group_codes(columns, len(chunk))
                firsts = pa.array(rows)
                keys = list(zip(*(fields.take(firsts).to_pylist() for fields in columns), strict=True)) or [()]
                yield GroupedChunk(keys, groups, rows, chunk.lines[rows].tolist(), observations[usable])


@dataclass
class Groups:
    """Summaries by raw fields. A field is not yet a level, because its meaning can depend on the rest of its column."""

    rows: GroupedRows
    first_lines: list[dict[str, int]]
    """For each column, the line on which each distinct field first occurs."""
    summaries: dict[FieldsKey, Summary] = field(default_factory=dict)
    """For any statistic but a mean, they only count the rows."""
    left_out: Counter[str] = field(default_factory=Counter)
    """The number of rows that were left out, by reason."""


def group_rows(rows: GroupedRows, max_levels: Mapping[str, int] | None = None) -> Groups:
    """Summarizes the metric, or its logarithm, for each group. `max_levels` limits a column's number of levels."""
    groups, totals, trace = Groups(rows, [{} for _ in rows.by]), GroupSummaries(), rows.trace
    with closing(rows.chunks(groups.left_out)) as chunks:
        for chunk in chunks:
            for first_lines, part in zip(groups.first_lines, zip(*chunk.keys, strict=True), strict=True):
                for spelling, line in zip(part, chunk.first_lines, strict=True):
                    first_lines.setdefault(spelling, line)
            is_mean = rows.statistic.is_mean
            values = chunk.observations.columns[rows.statistic.fields[0]] if is_mean else np.ones(len(chunk.groups))
            totals.add(chunk.keys, chunk.groups, chunk.first_rows, np.log(values) if rows.log else values)
            spellings = dict(zip(rows.by, map(len, groups.first_lines), strict=True))
            _check_size(trace, spellings, max_levels or {}, len(totals))
    groups.summaries = totals.summaries()
    groups.left_out = trace.left_out + groups.left_out
    return groups


def too_many_levels(trace: Trace, name: str, limit: int) -> InputError:
    return InputError(
        f"'{name}' in {trace.path.name} has over {limit:,} levels, which is the limit. It is likely an id, "
        "a timestamp or a measurement: leave it out, or cut it into ranges."
    )


def left_out_notes(trace: Trace, left_out: Counter[str]) -> list[str]:
    return [f"Left out {counted(rows, 'row')} of {trace.path.name}: {reason}." for reason, rows in left_out.items()]


def no_usable_row(trace: Trace, left_out: Counter[str]) -> InputError:
    return InputError(" ".join([f"{trace.path.name} has no usable row.", *left_out_notes(trace, left_out)]))


def _check_size(trace: Trace, spellings: Mapping[str, int], max_levels: Mapping[str, int], cells: int) -> None:
    for name, limit in max_levels.items():
        if spellings[name] > 2 * limit:  # a level may have more than one spelling
            raise too_many_levels(trace, name, limit)
    if cells > MAX_CELLS:
        name = max(spellings, key=spellings.__getitem__)
        raise InputError(
            f"{trace.path.name} has over {MAX_CELLS:,} cells, or combinations of levels, which is the limit. "
            f"Use fewer columns: '{name}' has the most levels, with {spellings[name]:,} or more."
        )


def _replaced(fields: Fields, lines: Integers, replace: Callable[[str, int], str]) -> Fields:
    codes, rows = group_codes([fields], len(fields))
    return pa.array(map(replace, fields.take(rows).to_pylist(), lines[rows].tolist()), pa.string()).take(codes)


@contextmanager
def _read_ahead(chunks: Generator[Chunk]) -> Iterator[Iterator[Chunk]]:
    """Parses the next chunk in a thread while the caller processes this one. pyarrow releases the GIL."""

    def prefetched() -> Iterator[Chunk]:
        pending = reader.submit(next, chunks, None)
        while (chunk := pending.result()) is not None:
            pending = reader.submit(next, chunks, None)
            yield chunk

    with closing(chunks), ThreadPoolExecutor(1) as reader:
        yield prefetched()
