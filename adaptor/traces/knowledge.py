"""Reading a trace as a study's prior knowledge."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from adaptor.core.configuration import Configuration, Value
from adaptor.errors import InputError
from adaptor.stats.anova.model import Cell
from adaptor.study import Study
from adaptor.study.parameters import ChoiceParameter, Parameter
from adaptor.study.situations import SituationVariable
from adaptor.study.trace_options import TraceOptions
from adaptor.traces.cell_statistics import cell_statistics
from adaptor.traces.cells import GroupedRows, group_rows, left_out_notes
from adaptor.traces.column import Column
from adaptor.traces.escaping import text_of
from adaptor.traces.levels import level
from adaptor.traces.merging import CellKey, Levels, merge, read_levels
from adaptor.traces.reader import Trace
from adaptor.traces.spellings import ALL_TRUTHS, composed, folded


def read_knowledge(path: Path, study: Study, options: TraceOptions | None = None) -> tuple[list[Cell], list[str]]:
    """Returns a cell for each situation and configuration in the trace, and notes on how it was read."""
    try:
        cells, notes = _read(Trace(path, options), study)
    except InputError as error:
        raise InputError(f"knowledge.traces: {flags_as_study_keys(str(error))}") from None
    return cells, list(map(flags_as_study_keys, notes))


def flags_as_study_keys(message: str) -> str:
    """Rewrites the command-line flags in a reader's message as the equivalent keys of a study file."""
    keys = re.sub(r"--(labels|numbers) '([^']*)'", r'\1 = ["\2"]', message)
    keys = re.sub(r"--(decimal|encoding) ([.,]|cp1252)", r'\1 = "\2"', keys)
    keys = re.sub(r"--(separator|sheet|header-line)\b", lambda flag: flag[1].replace("-", "_"), keys)
    return keys if keys == message else f"{keys} (Such keys go in a table with the trace's path.)"


def parameter_value(parameter: Parameter, column: Column, text: str, line: int) -> Value | None:
    """Returns the parameter's value that a field's text stands for, or None if there is none."""
    choices = parameter.values if isinstance(parameter, ChoiceParameter) else ()
    names = [each for each in choices if isinstance(each, str)]
    for spell in (str, composed, folded):
        if len(alike := [name for name in names if spell(name) == spell(text)]) == 1:
            return alike[0]
    number = column.number(text.strip(), line)
    if number is None:
        truth = ALL_TRUTHS.get(text.strip().lower())
        return None if truth is None else parameter.admit(truth)
    # A choice such as 1/3 has more digits than a level keeps.
    exact = parameter.admit(number) if choices else None
    value = parameter.admit(level(number)) if exact is None else exact
    # 10.0 matches the name "10", but 1.10 does not match "1.1", and 007 does not match "7".
    return None if isinstance(value, str) and not (isinstance(number, float) and number.is_integer()) else value


def _read(trace: Trace, study: Study) -> tuple[list[Cell], list[str]]:
    parameters = [name for name in study.parameters if trace.find(name)]
    variables = [name for name in study.situation if trace.find(name)]
    if not parameters:
        raise InputError(f"{trace.path.name} has no column named as a parameter ({', '.join(study.parameters)}).")
    names = [*parameters, *variables]
    ranged = {
        name: _range_of(study.situation[name], trace.column(name)) for name in variables if study.situation[name].edges
    }
    groups = group_rows(GroupedRows(trace, names, study.statistic, study.objective.logs_events, ranged))
    notes = trace.reading_notes([])
    levels: list[Levels] = []
    for name, lines in zip(names, groups.first_lines, strict=True):
        if name in parameters:
            parameter, column = study.parameters[name], trace.column(name)
            levels.append({field: parameter_value(parameter, column, text_of(field), lines[field]) for field in lines})
        elif name in ranged:
            levels.append({field: study.situation[name].level(field) for field in lines})
        else:
            levels.append(read_levels(trace, name, lines, notes))
    outside = [
        {field for field, line in lines.items() if known[field] is None and not _is_missing(column, field, line)}
        for column, lines, known in zip(map(trace.column, names), groups.first_lines, levels, strict=True)
    ]
    baseline = study.baseline

    def without_inactive(key: list[Value | None]) -> list[Value | None]:
        values = dict(zip(names, key, strict=True))
        inactive = study.conditions.inactive(baseline | values)
        return [baseline[name] if name in inactive else value for name, value in values.items()]

    def configuration_of(key: CellKey) -> Configuration:
        return baseline | dict(zip(parameters, key, strict=False))

    members = merge(groups, levels, outside, without_inactive if study.conditions else list)
    found = cell_statistics(groups, members, study.objective, configuration_of)
    cells = [
        Cell(dict(zip(variables, key[len(parameters) :], strict=True)), configuration_of(key), summary)
        for key, summary in found.summaries.items()
    ]
    notes += filter(None, [found.shortage])
    notes += left_out_notes(trace, groups.left_out)
    notes += [
        f"{trace.path.name} has no column '{name}', so its rows count as measured at the baseline's value."
        for name in study.parameters
        if name not in parameters
    ]
    guarded = (each for each in study.guardrails if trace.find(each.metric))
    if costs := [each.label if each.metric in study.statistic.fields else each.metric for each in guarded]:
        notes.append(f"Only the objective is learnt from {trace.path.name}, not its {', '.join(costs)}.")
    return cells, notes


def _is_missing(column: Column, field: str, line: int) -> bool:
    return column.value(field, line, among_names=False) is None


def _range_of(variable: SituationVariable, column: Column) -> Callable[[str, int], str]:
    """Returns a function from a field to its range. Binning while reading keeps the number of cells small."""

    def coarsen(field: str, line: int) -> str:
        text = text_of(field)
        number = column.number(text, line)
        return str(variable.level(text if number is None else number) or text)

    return coarsen
