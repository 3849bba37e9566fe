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

from adaptor.core.arrays import Floats, Integers
from adaptor.core.formatting import counted
from adaptor.errors import InputError
from adaptor.stats.anova.cell_table import MAX_MAGNITUDE
from adaptor.stats.summary import Summary
from adaptor.traces.formats.table import Chunk, Fields
from adaptor.traces.limits import MAX_CELLS
from adaptor.traces.reader import Trace
from adaptor.traces.totals import FieldsKey, GroupSummaries, group_codes


@dataclass
class Groups:
    """Summaries by raw fields. A field is not yet a level, because its meaning can depend on the rest of its column."""

    first_lines: list[dict[str, int]]
    """For each column, the line on which each distinct field first occurs."""
    summaries: dict[FieldsKey, Summary] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)
    """The number of rows that were left out, by reason."""


def group_rows(
    trace: Trace,
    by: Sequence[str],
    metric: str,
    log: bool,
    *,
    max_levels: Mapping[str, int] | None = None,
    coarsen: Mapping[str, Callable[[str, int], str]] | None = None,
) -> Groups:
    """Summarizes `metric`, or its logarithm if `log`, for each combination of the fields in the columns `by`.

    `max_levels` limits a column's number of levels. `coarsen` gives a column a function from a field and its line to
    the field to group by, such as its range.
    """
    groups, totals, measured = Groups([{} for _ in by]), GroupSummaries(), trace.column(metric)
    with _read_ahead(trace.chunks([metric, *by])) as chunks:
        for whole in chunks:
            values = measured.measurements(whole.columns[0], whole.lines)
            usable = usable_values(values, metric, log, groups.left_out)
            chunk = Chunk(whole.lines, whole.columns[1:]).where(usable)
            if not len(chunk):
                continue
            values = np.log(values[usable]) if log else values[usable]
            columns = [
                _replaced(fields, chunk.lines, coarsen[name]) if coarsen and name in coarsen else fields
                for name, fields in zip(by, chunk.columns, strict=True)
            ]
            cells, rows = group_codes(columns, len(chunk))
            firsts, lines = pa.array(rows), chunk.lines[rows].tolist()
            parts = [fields.take(firsts).to_pylist() for fields in columns]
            for first_lines, part in zip(groups.first_lines, parts, strict=True):
                for spelling, line in zip(part, lines, strict=True):
                    first_lines.setdefault(spelling, line)
            keys = list(zip(*parts, strict=True)) if by else [()]
            totals.add(keys, cells, rows, values)
            _check_size(trace, dict(zip(by, map(len, groups.first_lines), strict=True)), max_levels or {}, len(totals))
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


def usable_values(values: Floats, metric: str, log: bool, left_out: Counter[str]) -> NDArray[np.bool_]:
    """Returns a mask of the values that the statistics can use, and counts the others in `left_out` by reason."""
    usable: NDArray[np.bool_] = (values <= MAX_MAGNITUDE) & (values > 0 if log else values >= -MAX_MAGNITUDE)
    others = values[~usable]
    finite = others[np.isfinite(others)]
    huge = int((np.abs(finite) > MAX_MAGNITUDE).sum())
    left_out[f"{metric} is missing"] += int(np.isnan(others).sum())
    left_out[f"{metric} is not finite"] += int(np.isinf(others).sum())
    left_out[f"{metric} is beyond {MAX_MAGNITUDE:g}, too large for the statistics"] += huge
    left_out[f"{metric} is not above 0, as the log transform needs"] += len(finite) - huge
    return usable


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
