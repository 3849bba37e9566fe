"""Reading the fields that a statistic needs from a trace's columns: numbers, or histograms."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic_core import from_json

from adaptor.core.arrays import Floats, Mask
from adaptor.core.events import SECONDS_FIELD
from adaptor.errors import InputError
from adaptor.stats.anova.cell_table import MAX_MAGNITUDE
from adaptor.stats.estimation.distribution import Column, is_present
from adaptor.stats.estimation.histogram import Histogram
from adaptor.stats.estimation.statistic import Key, Observations, Statistic
from adaptor.study.expressions import MAX_CHARACTERS, Variable, parse, walk
from adaptor.study.formulas import formula_statistic
from adaptor.study.objective import Objective
from adaptor.traces.escaping import text_of
from adaptor.traces.formats.table import Chunk
from adaptor.traces.reader import Trace

NO_SECONDS = (
    f"A formula's seconds is the sum of {SECONDS_FIELD}, the time that each event took up, which only a study that "
    "reads seconds records. Name a field of durations instead, as in count() / sum(duration)."
)
_BOUND = r"[-+]?(?:[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?|(?i:inf))"
_NAME = re.compile(r"(?!(?:count|seconds|and|or|not|true|false)$)[^\W\d][\w.-]*")


class FieldReader:
    """A histogram is one column of JSON text, as in an export, or a column for each bucket, as nested JSON gives."""

    def __init__(self, trace: Trace, field: str) -> None:
        self.field, self._buckets = field, {} if trace.find(field) else _bucket_columns(trace, field)
        if field == SECONDS_FIELD and not trace.find(field):
            raise InputError(f"{trace.path.name} has no column '{field}'. {NO_SECONDS}")
        self.names = list(self._buckets.values()) or [trace.require(field)]
        self._columns = list(map(trace.column, self.names))
        self.is_histogram = bool(self._buckets) or holds_histograms(trace, self.names[0])

    def read(self, chunk: Chunk) -> Column:
        """Takes the columns `names`. A missing number is NaN, and a missing or unusable histogram is None."""
        if not self.is_histogram:
            return self._columns[0].measurements(chunk.columns[0], chunk.lines)
        return np.fromiter(map(histogram_of, self.counts(chunk)), dtype=object, count=len(chunk))

    def counts(self, chunk: Chunk) -> list[Any]:
        """Each row's histogram as an event has it: cumulative counts by upper bound."""
        if not self._buckets:
            return list(map(decoded, chunk.columns[0].to_pylist()))
        counts = (
            column.measurements(each, chunk.lines) for column, each in zip(self._columns, chunk.columns, strict=True)
        )
        return [
            {bound: count for bound, count in zip(self._buckets, row, strict=True) if not math.isnan(count)} or None
            for row in np.column_stack(list(counts)).tolist()
        ]


class StatisticReader:
    def __init__(self, trace: Trace, statistic: Statistic, column: str | None = None) -> None:
        """With `column`, the statistic's one field is read from the column of that name."""
        self._readers = {key: FieldReader(trace, column or str(key)) for key in statistic.fields}
        self.names = [name for reader in self._readers.values() for name in reader.names]
        self.has_histograms = any(reader.is_histogram for reader in self._readers.values())
        for each in statistic.aggregates:
            if each.quantile is None and self._readers[each.field].is_histogram:
                raise InputError(
                    f"'{each.field}' in {trace.path.name} is a histogram, which gives only percentiles, such as p99."
                )

    def read(self, chunk: Chunk) -> Observations:
        """Takes a chunk that starts with the columns `names`."""
        fields = iter(chunk.columns)
        columns: dict[Key, Column] = {
            key: reader.read(Chunk(chunk.lines, [next(fields) for _ in reader.names]))
            for key, reader in self._readers.items()
        }
        return Observations(len(chunk), columns)


def joined(parts: Sequence[Observations]) -> Observations:
    """There must be at least one part."""
    columns = {key: np.concatenate([part.columns[key] for part in parts]) for key in parts[0].columns}
    return Observations(sum(map(len, parts)), columns)


def compiled(objective: Objective, trace: Trace) -> tuple[Statistic, list[str]]:
    """Returns the statistic, and the columns that a formula names outside an aggregate, which are its parameters."""
    if not objective.formula:
        return objective.compiled(), []
    # As everywhere, a column may be named in another letter case.
    spelled = filter(trace.find, re.findall(r"\w[\w.]*", objective.formula[:MAX_CHARACTERS]))
    names = list(filter(_NAME.fullmatch, dict.fromkeys([*trace.columns, *spelled])))
    try:
        statistic, nodes = formula_statistic(objective.formula, names), walk(parse(objective.formula, names))
    except InputError as error:
        cause = str(error).replace("unknown parameter", "unknown column").rstrip(".")
        raise InputError(f'The formula "{objective.formula[:200]}": {cause}.') from None
    return statistic, list(dict.fromkeys(node.name for node in nodes if isinstance(node, Variable)))


def usable_rows(observations: Observations, log: bool, left_out: Counter[str]) -> Mask:
    """Marks the rows that have every field, and counts each other row in `left_out` under its first fault."""
    usable = np.ones(len(observations), dtype=np.bool_)
    for field, column in observations.columns.items():
        rest = slice(None) if usable.all() else usable.copy()
        if column.dtype == object:
            usable[rest] = present = is_present(column[rest])
            left_out[f"{field} is missing, or not a usable histogram"] += int((~present).sum())
        else:
            usable[rest] = usable_values(column[rest], str(field), log, left_out)
    return usable


def usable_values(values: Floats, metric: str, log: bool, left_out: Counter[str]) -> Mask:
    """Returns a mask of the values that the statistics can use, and counts the others in `left_out` by reason."""
    usable: Mask = (values <= MAX_MAGNITUDE) & (values > 0 if log else values >= -MAX_MAGNITUDE)
    others = values[~usable]
    finite = others[np.isfinite(others)]
    huge = int((np.abs(finite) > MAX_MAGNITUDE).sum())
    left_out[f"{metric} is missing"] += int(np.isnan(others).sum())
    left_out[f"{metric} is not finite"] += int(np.isinf(others).sum())
    left_out[f"{metric} is beyond {MAX_MAGNITUDE:g}, too large for the statistics"] += huge
    left_out[f"{metric} is not above 0, as the log transform needs"] += len(finite) - huge
    return usable


def holds_histograms(trace: Trace, name: str) -> bool:
    import pyarrow.compute as pc

    sample = trace.sample[name]
    objects = sample.filter(pc.starts_with(sample, "{"))[:1000].to_pylist()
    return any(type(each) is dict and _has_open_bucket(each) for each in map(decoded, objects))


def histogram_of(counts: object) -> Histogram | None:
    with suppress(ValueError):
        return Histogram.parse(counts)
    return None


def decoded(field: str) -> Any:
    """The value of a field's JSON text. Any other text stays as it is, and an empty field is None."""
    with suppress(ValueError):
        return from_json(text_of(field))
    return text_of(field) or None


def _bucket_columns(trace: Trace, field: str) -> dict[str, str]:
    matches = (re.fullmatch(rf"{re.escape(field)}\.({_BOUND})", name) for name in trace.columns)
    columns = {match[1]: match[0] for match in matches if match}
    return columns if _has_open_bucket(columns) else {}


def _has_open_bucket(bounds: Iterable[str]) -> bool:
    return any(bound.lower().lstrip("+") == "inf" for bound in bounds)
