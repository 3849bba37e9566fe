"""Merging groups of raw fields into cells of levels."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from adaptor.core.configuration import Value
from adaptor.stats.summary import Summary
from adaptor.traces.cells import Groups, no_usable_row
from adaptor.traces.levels import ambiguity_notes, as_labels, check_kinds, check_spellings, levels_of
from adaptor.traces.reader import Trace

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
    trace: Trace, groups: Groups, names: Sequence[str], levels: Sequence[Levels], outside: Sequence[set[str]] = ()
) -> dict[tuple[Value, ...], Summary]:
    """Merges the groups whose fields have the same levels, and counts those without a level in `groups.left_out`.

    `outside` holds, for each column, the fields that are not missing but are not among the study's values.
    """
    merged: dict[tuple[Value, ...], Summary] = defaultdict(Summary)
    for fields, summary in groups.summaries.items():
        key = [known[field] for known, field in zip(levels, fields, strict=True)]
        if None in key:
            index = key.index(None)
            reason = "outside the study's values" if outside and fields[index] in outside[index] else "missing"
            groups.left_out[f"{names[index]} is {reason}"] += summary.count
        else:
            merged[tuple(each for each in key if each is not None)] += summary
    if not merged:
        raise no_usable_row(trace, groups.left_out)
    return merged
