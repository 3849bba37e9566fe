"""Guessing which of a trace's columns are the objective, the parameters and the situation."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate, islice

from adaptor.errors import InputError
from adaptor.traces.draft.columns import PROFILED_ROWS, ColumnProfile, profile_columns
from adaptor.traces.export_columns import ARM, SITUATION
from adaptor.traces.fields import holds_histograms
from adaptor.traces.reader import Trace

MAX_UNBINNED_VALUES = 12
Edges = list[float]


@dataclass(frozen=True, slots=True)
class Roles:
    objective: ColumnProfile
    parameters: list[ColumnProfile]
    situation: dict[str, Edges]
    unused: dict[str, str] = field(default_factory=dict)
    """The other columns, each with the reason why it has no role."""
    is_histogram: bool = False
    """Whether the objective's column holds histograms, which give only percentiles."""


def guess_roles(trace: Trace, objective: str | None, parameters: Sequence[str], situation: Sequence[str]) -> Roles:
    """Assigns the columns their roles. A role that an argument names is not guessed."""
    columns = profile_columns(trace)
    if not any(column.rows for column in columns.values()):
        raise InputError(f"{trace.path.name} has no usable row.")
    stated = (*([objective] if objective else ()), *parameters, *situation)
    named = [_column(trace, columns, name).name for name in stated]
    for name in named:
        if named.count(name) > 1:
            raise InputError(f"'{name}' is named twice among --objective, --parameters and --situation.")
    variables = {(each := _column(trace, columns, name)).name: _edges(each) for name in situation}
    own_parameters, own_objective, own_variables = _roles_of_export(trace)
    variables = variables or {name: edges for name, edges in own_variables.items() if name in columns.keys() - named}
    free = [column for name, column in columns.items() if name not in named and name not in variables]
    unused = {column.name: reason for column in free if (reason := column.exclusion_reason)}
    if objective:
        metric = _column(trace, columns, objective)
    else:
        metric = next((each for each in free if each.name == own_objective), None) or _objective(trace, free)
    free = [column for column in free if column is not metric]
    if parameters:
        chosen = [_column(trace, columns, name) for name in parameters]
    elif own_parameters:
        chosen = [column for column in free if column.name in own_parameters and len(column.values) > 1]
    else:
        order = list(columns)
        before = set(order[: order.index(metric.name)])
        chosen = _parameters([each for each in free if each.name not in unused], before, unused)
    if not chosen:
        raise InputError(f"No column of {trace.path.name} looks like a parameter. Name them with --parameters A,B.")
    for column in free:
        unused.setdefault(column.name, "not among --parameters" if parameters else "a field of the events")
    unused = {each.name: unused[each.name] for each in free if each not in chosen}
    return Roles(metric, chosen, variables, unused, holds_histograms(trace, metric.name))


def _column(trace: Trace, columns: dict[str, ColumnProfile], name: str) -> ColumnProfile:
    found = trace.require(name)
    if found not in columns:
        raise InputError(f"'{name}' is the bookkeeping of an export, which a drafted study cannot use.")
    return columns[found]


def _objective(trace: Trace, columns: list[ColumnProfile]) -> ColumnProfile:
    """Returns the column that looks most like a measurement, and the last one if several tie."""
    numeric = [each for each in columns if each.is_numeric and not each.exclusion_reason]
    if not numeric:
        raise InputError(f"No column of {trace.path.name} looks like a metric. Name one with --objective.")
    return max(
        reversed(numeric),
        key=lambda each: (
            each.named_like_metric and each.has_many_values,
            each.has_many_values and not each.counts_up and not each.name_suggests("setting"),
            each.named_like_metric,
        ),
    )


def _parameters(
    columns: list[ColumnProfile], before_objective: set[str], unused: dict[str, str]
) -> list[ColumnProfile]:
    """Returns the columns that look like parameters, and records in `unused` why each other column does not."""
    for column in columns:
        if column.named_like_outcome or (column.has_many_values and column.named_like_metric):
            unused[column.name] = "another metric"
        elif column.present < column.rows / 2:
            unused[column.name] = "mostly empty"
    left = [column for column in columns if column.name not in unused]
    discrete = [column for column in left if not column.has_many_values]
    designed = [column for column in discrete if not _is_random_flag(column, discrete, before_objective)] or discrete
    # Most tables list their parameters first, so a many-valued column among them is a parameter too.
    among = left[: left.index(designed[-1])] if designed else left
    chosen = [
        column
        for column in left
        if column in designed
        or (column.has_many_values and not column.counts_up and (column in among or column.name_suggests("setting")))
    ] or left
    unused |= {column.name: "an index" if column.counts_up else "another metric" for column in left}
    return chosen


def _is_random_flag(column: ColumnProfile, discrete: list[ColumnProfile], before_objective: set[str]) -> bool:
    """Whether a column of 0 and 1 looks like an outcome of each event rather than a factor of a design."""
    others = [each for each in discrete if each is not column]
    if not column.is_binary or not others or column.name_suggests("setting") or column.values[0] == column.values[1]:
        return False
    if column.name not in before_objective and any(each.name in before_objective for each in others):
        return True
    settled = [each for each in others if not each.is_binary or each.changes < column.changes / 4]
    in_blocks = bool(settled) and sum(each.changes for each in settled) < column.changes / 4
    configurations = 2 * math.prod(len(each.values) for each in others)
    is_rare = min(column.values.values()) < column.present / 5
    return column.present > 4 * configurations and (in_blocks or is_rare)


def _edges(column: ColumnProfile) -> Edges:
    """Returns no edges for a column with few values, and the terciles for a numeric column with many."""
    if len(column.values) <= MAX_UNBINNED_VALUES:
        return []
    if not column.is_numeric:
        raise InputError(f"--situation: '{column.name}' has over {MAX_UNBINNED_VALUES} values that are not numbers.")
    ranks = list(accumulate(column.values[number] for number in column.numbers))
    cuts = (
        next(number for number, rank in zip(column.numbers, ranks, strict=True) if rank > ranks[-1] * third / 3)
        for third in (1, 2)
    )
    return sorted({float(f"{cut:.4g}") for cut in cuts})


def _roles_of_export(trace: Trace) -> tuple[list[str], str | None, dict[str, Edges]]:
    """Infers the parameters, objective and situation variables from the column order of `adaptor export`."""
    names = trace.columns
    if ARM not in names or SITUATION not in names:
        return [], None, {}
    first, last = names.index(ARM) + 1, names.index(SITUATION)
    variables: dict[str, set[float]] = {}
    for text in {row[0] for _, row in islice(trace.rows([SITUATION]), PROFILED_ROWS)}:
        with suppress(ValueError, AttributeError):
            for name, level in json.loads(str(text)).items():
                edges = variables.setdefault(name, set())
                if found := re.fullmatch(r"below (\S+)|(\S+) to (\S+)|(\S+) and above", str(level)):
                    edges.update(float(edge) for edge in found.groups() if edge)
    objective = names[last + 1] if first < last < len(names) - 1 else None
    return names[first:last], objective, {name: sorted(edges) for name, edges in variables.items()}
