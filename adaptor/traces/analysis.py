"""A trace's models, with no study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from adaptor.errors import InputError
from adaptor.stats.anova.cell_table import MAX_LEVELS
from adaptor.stats.anova.model import Cell, Model
from adaptor.study.sections import Objective
from adaptor.traces.cells import group, left_out_notes, too_many_levels
from adaptor.traces.factors import default_factors
from adaptor.traces.limits import MOST_SITUATIONS
from adaptor.traces.merging import merge, read_levels
from adaptor.traces.reader import Trace
from adaptor.traces.situations import fit_models


@dataclass(frozen=True, slots=True)
class Analysis:
    models: list[Model]
    """One for each situation."""
    cells: list[Cell]
    notes: list[str]


def analyze(trace: Trace, objective: Objective, factors: Sequence[str], by: Sequence[str]) -> Analysis:
    """Columns keep the names that the user gave."""
    named = [trace.require(name) for name in (objective.metric, *factors, *by)]
    for name in named:
        if named.count(name) > 1:
            raise InputError(f"'{name}' is named twice among --objective, --factors and --by.")
    factors, notes = (factors, []) if factors else default_factors(trace, named)
    names = [*by, *factors]
    most = dict.fromkeys(by, MOST_SITUATIONS) | dict.fromkeys(factors, MAX_LEVELS)
    groups = group(trace, names, objective.metric, objective.transform == "log", most_levels=most)
    rows = sum(summary.count for summary in groups.summaries.values())
    for name, first_lines in zip(names, groups.first_lines, strict=True):
        if len(first_lines) == rows > 10:
            notes.append(f"'{name}' has another value in every row, as an id or a timestamp has.")
    levels = [read_levels(trace, *column, notes) for column in zip(names, groups.first_lines, strict=True)]
    for name, known in zip(names, levels, strict=True):
        if len(set(known.values()) - {None}) > most[name]:
            raise too_many_levels(trace, name, most[name])
    merged = merge(trace, groups, names, levels)
    if len({key[: len(by)] for key in merged}) > MOST_SITUATIONS:
        raise too_many_levels(trace, ",".join(by), MOST_SITUATIONS)
    cells = [
        Cell(dict(zip(by, key, strict=False)), dict(zip(factors, key[len(by) :], strict=True)), summary)
        for key, summary in merged.items()
    ]
    notes += trace.remarks(names) + left_out_notes(trace, groups.left_out)
    return Analysis(fit_models(cells, by, factors, objective.sign), cells, notes)
