"""Reading what a comparison measures in each row: the objective's fields, and a column for each guardrail."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.errors import InputError
from adaptor.stats.estimation.distribution import Column
from adaptor.stats.estimation.statistic import Observations, Statistic
from adaptor.study.formulas import field_statistic
from adaptor.study.guardrail import Guardrail
from adaptor.traces.escaping import text_of
from adaptor.traces.fields import StatisticReader
from adaptor.traces.formats.table import Chunk
from adaptor.traces.reader import Trace
from adaptor.traces.spellings import folded
from adaptor.traces.totals import group_codes

WIDE_METRIC = "the value"
"""The metric's name where each arm has a column of its own."""


class ArmReader:
    def __init__(self, trace: Trace, statistic: Statistic, guardrails: Sequence[Guardrail], column: str | None) -> None:
        """`column` is the arm's own column if it has one. Every field is then read from it."""
        for each in guardrails:
            if column and each.metric != WIDE_METRIC:
                raise InputError(
                    f"--guardrail: without --by, no row says whose {each.metric} it holds. Leave out metric= to guard "
                    "the two compared columns, or pass --by."
                )
        self._trace, self._guardrails = trace, guardrails
        self.objective = StatisticReader(trace, statistic, column)
        self._readers = [
            StatisticReader(trace, field_statistic(each.metric, each.statistic), column) for each in guardrails
        ]
        self.names = [name for reader in (self.objective, *self._readers) for name in reader.names]

    def read(self, chunk: Chunk) -> Observations:
        """Takes a chunk that starts with the columns `names`."""
        columns, start = dict(self.objective.read(chunk).columns), len(self.objective.names)
        for index, (guardrail, reader) in enumerate(zip(self._guardrails, self._readers, strict=True)):
            columns[guardrail.column_key(index)] = self._guarded(
                guardrail, reader, Chunk(chunk.lines, chunk.columns[start:])
            )
            start += len(reader.names)
        return Observations(len(chunk), columns)

    def _guarded(self, guardrail: Guardrail, reader: StatisticReader, chunk: Chunk) -> Column:
        """The field itself, or for a rate 1 in each row that it counts and 0 in the others."""
        if guardrail.equals is not None:
            return self._matches(guardrail, reader.names[0], chunk)
        values = reader.read(chunk).columns[guardrail.metric]
        if guardrail.statistic != "rate":
            return values
        if guardrail.above is not None:
            return np.where(np.isnan(values), np.nan, values > guardrail.above)
        if guardrail.below is not None:
            return np.where(np.isnan(values), np.nan, values < guardrail.below)
        for place in np.flatnonzero(~np.isnan(values) & (values != 0) & (values != 1))[:1].tolist():
            raise self._trace.column(reader.names[0]).fault(
                int(chunk.lines[place]),
                text_of(chunk.columns[0][place].as_py()),
                "which is not true, false, 0 or 1. Its --guardrail needs statistic=mean, a percentile such as "
                "statistic=p95, or above, below or equals.",
            )
        return values

    def _matches(self, guardrail: Guardrail, name: str, chunk: Chunk) -> Floats:
        """An empty field equals nothing, as in a column that names an error only where there was one."""
        column, wanted = self._trace.column(name), guardrail.equals
        codes, rows = group_codes(chunk.columns[:1], len(chunk))
        matches = [
            folded(text_of(field)) == folded(str(wanted))
            or (not isinstance(wanted, str) and column.value(text_of(field), line, among_names=False) == wanted)
            for field, line in zip(chunk.columns[0].take(rows).to_pylist(), chunk.lines[rows].tolist(), strict=True)
        ]
        return np.array(matches, dtype=np.float64)[codes]
