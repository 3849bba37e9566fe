"""Choosing which columns are factors, when the user names none."""

from __future__ import annotations

import re
from collections.abc import Collection
from itertools import pairwise

from adaptor.errors import InputError
from adaptor.stats.anova.cell_table import MAX_LEVELS
from adaptor.traces.export_columns import BOOKKEEPING
from adaptor.traces.reader import Trace
from adaptor.traces.spellings import MISSING, folded

_MIN_ROWS = 12
_TIMESTAMP = re.compile(r"([0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}[T ]+)?[0-9]{1,2}:[0-9]{2}:?.*")
_EPOCH = re.compile(r"[12][0-9]{9}([0-9]{3})*([.,][0-9]+)?")
_TIME_NAME = re.compile(r"(.*[._-])?(@?timestamp|ts|time|date|datetime|epoch|at)([._-].*)?")
_ID_NAME = re.compile(r"(.*[._-])?(id|uuid|index|idx|row|rownames|#)|unnamed:[0-9]+")


def default_factors(trace: Trace, taken: Collection[str]) -> tuple[list[str], list[str]]:
    """Returns the columns outside `taken` that can be factors, and a note on each one that cannot."""
    if not len(trace.sample[trace.columns[0]]):
        raise InputError(f"{trace.path.name} has a header, but no rows.")
    others = [trace.require(name) for name in trace.columns if name not in taken and not name.startswith(BOOKKEEPING)]
    excluded = {name: reason for name in others if (reason := _exclusion_reason(trace, name, alone=len(others) == 1))}
    notes = [f"'{name}' is not a factor: {reason}." for name, reason in excluded.items()]
    if len(excluded) == len(others):
        cause = f"{trace.path.name} has no column besides the objective to rank as a factor."
        raise InputError(" ".join([cause, *notes, *(["Name the factors with --factors."] if notes else [])]))
    return [name for name in others if name not in excluded], notes


def _exclusion_reason(trace: Trace, name: str, alone: bool) -> str | None:
    fields = [text for field in trace.sample[name].to_pylist() if (text := field.strip()).lower() not in MISSING]
    distinct = set(fields)
    if len(fields) < (rows := len(trace.sample[name])) / 2:
        return f"it is empty in {rows - len(fields):,} of the first {rows:,} rows"
    is_epoch = _TIME_NAME.fullmatch(folded(name)) and all(map(_EPOCH.fullmatch, distinct))
    if is_epoch or all(map(_TIMESTAMP.fullmatch, distinct)):
        return "it is a timestamp"
    if len(distinct) == len(fields) > 1 and (_ID_NAME.fullmatch(folded(name)) or (_counts_up(fields) and not alone)):
        return "it is an id or an index, with another value in every row"
    if len(distinct) > MAX_LEVELS or (len(fields) >= _MIN_ROWS and len(distinct) > len(fields) / 2 and not alone):
        return "its values hardly repeat, as in an id, a timestamp or a measurement"
    return None


def _counts_up(fields: list[str]) -> bool:
    digits = len(fields) > 3 and all(field.isdecimal() and len(field) < 20 for field in fields)
    return digits and all(int(later) == int(earlier) + 1 for earlier, later in pairwise(fields))
