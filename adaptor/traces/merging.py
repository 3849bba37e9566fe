"""Merging groups of raw fields into cells of levels."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from adaptor.core.configuration import Value
from adaptor.traces.cells import Groups, no_usable_row
from adaptor.traces.levels import ambiguity_notes, as_labels, check_kinds, check_spellings, levels_of
from adaptor.traces.reader import Trace
from adaptor.traces.totals import FieldsKey

CellKey = tuple[Value, ...]
Levels = Mapping[str, Value | None]
"""For each field of a column, its level, or None if it has none."""


def read_levels(trace: Trace, name: str, first_lines: Mapping[str, int], notes: list[str]) -> Levels:
    """Infers the levels of a column that no study describes, and appends any doubts to `notes`."""
    column = trace.column(name)
    if column.name in trace.labels:
        return as_labels(first_lines)
    levels = levels_of(column, first_lines)
    check_kinds(column, levels, first_lines)
    if column.name not in trace.numbers:
        check_spellings(column, levels, first_lines)
        notes += ambiguity_notes(column, levels)
    return levels


def merge(
    groups: Groups,
    levels: Sequence[Levels],
    outside: Sequence[set[str]] = (),
    normalize: Callable[[list[Value | None]], list[Value | None]] = list,
) -> dict[CellKey, list[FieldsKey]]:
    """Returns the groups of each combination of levels, and counts the rows without a level in `groups.left_out`.

    `outside` holds, for each column, the fields that are not missing but are not among the study's values.
    `normalize` replaces the levels that make no difference, such as an inactive parameter's.
    """
    merged: dict[CellKey, list[FieldsKey]] = defaultdict(list)
    for fields, summary in groups.summaries.items():
        key = normalize([known[field] for known, field in zip(levels, fields, strict=True)])
        if None in key:
            index = key.index(None)
            reason = "outside the study's values" if outside and fields[index] in outside[index] else "missing"
            groups.left_out[f"{groups.rows.by[index]} is {reason}"] += summary.count
        else:
            merged[tuple(each for each in key if each is not None)].append(fields)
    if not merged:
        raise no_usable_row(groups.rows.trace, groups.left_out)
    return merged
