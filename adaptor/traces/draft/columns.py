"""Profiles of a trace's columns: what each one's name and values suggest about its role."""

from __future__ import annotations

import math
import re
from collections import Counter
from functools import cached_property
from itertools import islice

from adaptor.core.configuration import Value
from adaptor.core.field_names import HIGHER_IS_BETTER, LOWER_IS_BETTER, words_in
from adaptor.traces.export_columns import BOOKKEEPING
from adaptor.traces.levels import level
from adaptor.traces.reader import Trace

PROFILED_ROWS = 200_000
_MAX_DISTINCT = 5000

_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?:\d\d")
_SECONDS_SINCE_1970 = 9e8
_WORDS = {
    "id": "id uid uuid guid userid index idx unnamed",
    "count": "row run trial number seed rep repeat repetition replicate replication sample seq position offset",
    "clock": "time timestamp ts date datetime at epoch start end",
    "lower": LOWER_IS_BETTER,
    "higher": HIGHER_IS_BETTER,
    "result": "result objective metric metrics value y outcome",
    "outcome": "error errors failed failure complaint crashed success ok status outcome converted conversion click "
    "clicked retention retained",
    "setting": "param params parameter config lr learning alpha beta gamma momentum dropout decay factor weight "
    "max min limit target threshold timeout interval size use enable enabled on",
}


class ColumnProfile:
    def __init__(self, name: str) -> None:
        self.name = name
        self.values: Counter[Value] = Counter()
        self.rows = self.present = self.changes = self._texts = 0
        self.counts_up = True
        """Whether each value is the previous one plus 1."""
        self._last: Value | None = None

    def add(self, value: Value | None) -> None:
        self.rows += 1
        if value is None:
            return
        last, self._last = self._last, value
        self.present += 1
        if isinstance(value, str):
            self.counts_up = False
            self._texts += 1
        elif last is not None and self.counts_up:
            self.counts_up = value - 1 == last
        self.changes += value != last
        if len(self.values) < _MAX_DISTINCT or value in self.values:
            self.values[level(value)] += 1

    @cached_property
    def words(self) -> list[str]:
        return words_in(self.name)

    def name_suggests(self, *kinds: str) -> bool:
        return any(word in _WORDS[kind].split() for kind in kinds for word in self.words)

    @cached_property
    def numbers(self) -> list[float]:
        return sorted(value for value in self.values if not isinstance(value, str) and math.isfinite(value))

    @property
    def is_numeric(self) -> bool:
        """True if most values are numbers. Stray text in a metric is reported later, when the column is used."""
        return self._texts < self.present / 2

    @property
    def is_binary(self) -> bool:
        return self.values.keys() == {0, 1}

    @property
    def has_many_values(self) -> bool:
        """Whether it has more values than a design would: most are unique, or differ from the previous row's."""
        distinct = len(self.values)
        return distinct > max(self.present / 2, 2) or (distinct > 40 and self.changes > self.present / 2)

    @property
    def named_like_metric(self) -> bool:
        return self.name_suggests("lower", "higher", "result") and not self.name_suggests("setting")

    @property
    def named_like_outcome(self) -> bool:
        return self.name_suggests("outcome") and not self.name_suggests("setting")

    @property
    def exclusion_reason(self) -> str | None:
        """The reason why the column can be neither a parameter nor a metric, or None."""
        if len(self.values) < 2:
            return "constant" if self.values else "empty"
        if all(isinstance(value, str) and _DATE.match(value) for value in self.values) and self.has_many_values:
            return "a timestamp"
        if self.name_suggests("clock") and self.numbers and self.numbers[0] > _SECONDS_SINCE_1970:
            return "a timestamp"
        if self.words in (["timestamp"], ["date"]):
            return "a timestamp"
        if not self.words:
            return "an index" if self.counts_up else None
        if self.words[-1] in _WORDS["id"].split() and (self.has_many_values or self.words[-1] != "index"):
            return "an id"
        if self.words[0] == "unnamed" or " ".join(self.words) in _WORDS["count"].split():
            return "an index"
        return "an id or free text" if not self.is_numeric and self.has_many_values and len(self.values) > 20 else None


def profile_columns(trace: Trace) -> dict[str, ColumnProfile]:
    """Profiles the first PROFILED_ROWS rows. Columns with duplicate names are skipped, since no study can use them."""
    names = [name for name in trace.columns if trace.columns.count(name) == 1]
    columns = [ColumnProfile(name) for name in names if not name.startswith(BOOKKEEPING)]
    if not columns:
        return {}
    for _, values in islice(trace.rows([column.name for column in columns]), PROFILED_ROWS):
        for column, value in zip(columns, values, strict=True):
            column.add(value)
    return {column.name: column for column in columns}
