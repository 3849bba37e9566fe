"""A trace's measurements, summed up for each combination of some columns' fields, a chunk at a time."""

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
from adaptor.traces.limits import MOST_CELLS
from adaptor.traces.reader import Trace
from adaptor.traces.totals import FieldsKey, Totals, combinations


@dataclass
class Groups:
    """Fields are not yet levels here, since what one means can depend on the rest of its column."""

    first_lines: list[dict[str, int]]
    """For each column, where each of its fields first occurs."""
    summaries: dict[FieldsKey, Summary] = field(default_factory=dict)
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
) -> Groups:
    """`coarsen` replaces a column's fields, given with their lines, before they are told apart."""
    groups, totals, measured = Groups([{} for _ in by]), Totals(), trace.column(metric)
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
            cells, rows = combinations(columns, len(chunk))
            firsts, lines = pa.array(rows), chunk.lines[rows].tolist()
            parts = [fields.take(firsts).to_pylist() for fields in columns]
            for first_lines, part in zip(groups.first_lines, parts, strict=True):
                for spelling, line in zip(part, lines, strict=True):
                    first_lines.setdefault(spelling, line)
            keys = list(zip(*parts, strict=True)) if by else [()]
            totals.add(keys, cells, rows, values)
            _check_size(trace, dict(zip(by, map(len, groups.first_lines), strict=True)), most_levels or {}, len(totals))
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


def usable_values(values: Floats, metric: str, log: bool, left_out: Counter[str]) -> NDArray[np.bool_]:
    usable: NDArray[np.bool_] = (values <= MAX_MAGNITUDE) & (values > 0 if log else values >= -MAX_MAGNITUDE)
    others = values[~usable]
    finite = others[np.isfinite(others)]
    huge = int((np.abs(finite) > MAX_MAGNITUDE).sum())
    left_out[f"{metric} is missing"] += int(np.isnan(others).sum())
    left_out[f"{metric} is not finite"] += int(np.isinf(others).sum())
    left_out[f"{metric} is beyond {MAX_MAGNITUDE:g}, too large for the statistics"] += huge
    left_out[f"{metric} is not above 0, as the log transform needs"] += len(finite) - huge
    return usable


def _check_size(trace: Trace, spellings: Mapping[str, int], most_levels: Mapping[str, int], cells: int) -> None:
    for name, most in most_levels.items():
        if spellings[name] > 2 * most:  # a level may have more than one spelling
            raise too_many_levels(trace, name, most)
    if cells > MOST_CELLS:
        name = max(spellings, key=spellings.__getitem__)
        raise InputError(
            f"{trace.path.name} has over {MOST_CELLS:,} cells, or combinations of levels, which is the limit. "
            f"Use fewer columns: '{name}' has the most levels, with {spellings[name]:,} or more."
        )


def _replaced(fields: Fields, lines: Integers, replace: Callable[[str, int], str]) -> Fields:
    codes, rows = combinations([fields], len(fields))
    return pa.array(map(replace, fields.take(rows).to_pylist(), lines[rows].tolist()), pa.string()).take(codes)


@contextmanager
def _read_ahead(chunks: Generator[Chunk]) -> Iterator[Iterator[Chunk]]:
    """pyarrow lets go of the interpreter's lock, so the next chunk is parsed while this one is summed up."""

    def taken() -> Iterator[Chunk]:
        coming = reader.submit(next, chunks, None)
        while (chunk := coming.result()) is not None:
            coming = reader.submit(next, chunks, None)
            yield chunk

    with closing(chunks), ThreadPoolExecutor(1) as reader:
        yield taken()
