"""ANOVA of a trace, without a study: one model for each situation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from adaptor.core.configuration import Value
from adaptor.errors import InputError
from adaptor.stats.anova.cell_table import MAX_LEVELS
from adaptor.stats.anova.model import Cell, Model, fit_model, varied_in
from adaptor.study.objective import Objective
from adaptor.study.situations import SituationVariable, distance
from adaptor.traces.cell_statistics import cell_statistics
from adaptor.traces.cells import GroupedRows, group_rows, left_out_notes, too_many_levels
from adaptor.traces.factors import default_factors
from adaptor.traces.fields import StatisticReader, compiled
from adaptor.traces.limits import MAX_SITUATIONS
from adaptor.traces.merging import merge, read_levels
from adaptor.traces.reader import Trace

NEIGHBOURS = 10
"""With many situations, each borrows from this many on either side, and from this many with the most cells."""


@dataclass(frozen=True, slots=True)
class Analysis:
    models: list[Model]
    """One for each situation."""
    cells: list[Cell]
    notes: list[str]


def analyze(trace: Trace, objective: Objective, factors: Sequence[str], by: Sequence[str]) -> Analysis:
    """Fits a model for each combination of the `by` columns. Without `factors`, chooses them from the other columns.

    The result spells each column's name as the caller did.
    """
    statistic, parameters = compiled(objective, trace)
    named = [*StatisticReader(trace, statistic).names, *map(trace.require, (*factors, *by))]
    for name in named:
        if named.count(name) > 1:
            raise InputError(f"'{name}' is named twice among --objective, --factors and --by.")
    factors, notes = (factors, []) if factors else default_factors(trace, named)
    names = [*by, *factors]
    places = {trace.require(name): place for place, name in enumerate(names)}
    for name in parameters:
        if trace.require(name) not in places:
            raise InputError(f"The formula's '{name}' is not a factor. Name it in --factors, or write mean({name}).")
    read = {name: places[trace.require(name)] for name in parameters}
    limit = dict.fromkeys(by, MAX_SITUATIONS) | dict.fromkeys(factors, MAX_LEVELS)
    groups = group_rows(GroupedRows(trace, names, statistic, objective.logs_events), limit)
    rows = sum(summary.count for summary in groups.summaries.values())
    for name, first_lines in zip(names, groups.first_lines, strict=True):
        if len(first_lines) == rows > 10:
            notes.append(f"'{name}' has another value in every row, as an id or a timestamp has.")
    levels = [read_levels(trace, *column, notes) for column in zip(names, groups.first_lines, strict=True)]
    for name, known in zip(names, levels, strict=True):
        if len(set(known.values()) - {None}) > limit[name]:
            raise too_many_levels(trace, name, limit[name])
    merged = merge(groups, levels)
    if len({key[: len(by)] for key in merged}) > MAX_SITUATIONS:
        raise too_many_levels(trace, ",".join(by), MAX_SITUATIONS)
    found = cell_statistics(groups, merged, objective, lambda key: {name: key[at] for name, at in read.items()})
    cells = [
        Cell(dict(zip(by, key, strict=False)), dict(zip(factors, key[len(by) :], strict=True)), summary)
        for key, summary in found.summaries.items()
    ]
    notes += trace.reading_notes(names) + left_out_notes(trace, groups.left_out)
    models = fit_models(cells, by, factors, objective.sign)
    if not objective.is_mean:
        notes.append(f"Each cell's value is {objective.subject} in its rows, and an effect averages over cells.")
    if found.shortage:
        notes.append(found.shortage)
        models = [each.without_tests("No effect is tested, since cells have too few rows.") for each in models]
    return Analysis(models, cells, notes)


def fit_models(cells: Sequence[Cell], by: Sequence[str], factors: Sequence[str], sign: int) -> list[Model]:
    """Fits a model for each situation, in time that is linear in the number of situations."""
    own: dict[tuple[Value, ...], list[Cell]] = defaultdict(list)
    for cell in cells:
        own[tuple(cell.situation.values())].append(cell)
    between = partial(distance, dict.fromkeys(by, SituationVariable()))
    if len(own) <= 3 * NEIGHBOURS:
        return [fit_model(each[0].situation, cells, factors, sign, between) for each in own.values()]

    varied = varied_in(cells, factors)
    ordered = sorted(own, key=lambda key: [(isinstance(level, str), level) for level in key])
    fullest = sorted(ordered, key=lambda key: -len(own[key]))[:NEIGHBOURS]
    models = {}
    for index, key in enumerate(ordered):
        situation = own[key][0].situation
        varies_all = varied_in(own[key], factors) == varied
        model = fit_model(situation, own[key], factors, sign, between) if varies_all else None
        if model is None or not model.complete:
            near = dict.fromkeys([*ordered[max(index - NEIGHBOURS, 0) : index + NEIGHBOURS + 1], *fullest])
            pool = [cell for each in near for cell in own[each]]
            model = fit_model(situation, pool, factors, sign, between)
            notes = tuple(note.replace("from all other situations", "from other situations") for note in model.notes)
            model = replace(model, notes=notes, complete=model.complete and varied_in(pool, factors) == varied)
        models[key] = model
    return [models[key] for key in own]
