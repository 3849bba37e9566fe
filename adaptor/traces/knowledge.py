"""A trace as knowledge for a study."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

from adaptor.directive import Value
from adaptor.errors import InputError
from adaptor.stats.model import Cell
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.traces.cells import group, left_out_notes
from adaptor.traces.reader import Trace


def knowledge_in(path: Path, study: Study) -> tuple[list[Cell], list[str]]:
    trace = Trace(path)
    parameters = [name for name in study.parameters if name in trace.columns]
    variables = [name for name in study.situation if name in trace.columns]
    if not parameters:
        raise InputError(
            f"knowledge.traces: {path.name} has no column named as a parameter ({', '.join(study.parameters)})."
        )
    names = [*parameters, *variables]
    readers = [study.parameters[name].admit for name in parameters] + [
        study.situation[name].level for name in variables
    ]
    groups = group(trace, names, study.objective.metric, study.objective.transform == "log")
    merged: dict[tuple[Value, ...], Summary] = defaultdict(Summary)
    for raw, values in groups.values.items():
        levels = [read(value) for read, value in zip(readers, raw, strict=True)]
        if None in levels:
            groups.left_out[f"{names[levels.index(None)]} is outside the study's values"] += len(values)
        else:
            merged[tuple(each for each in levels if each is not None)] += Summary.of(values)
    notes = left_out_notes(trace, groups.left_out)
    if not merged:
        raise InputError(f"knowledge.traces: {path.name} has no usable row. {' '.join(notes)}")
    notes += [
        f"{path.name} has no column '{name}', so its rows count as measured at the baseline's value."
        for name in study.parameters
        if name not in parameters
    ]
    cells = [
        Cell(
            dict(zip(variables, levels[len(parameters) :], strict=True)),
            study.baseline | dict(zip(parameters, levels, strict=False)),
            summary,
        )
        for levels, summary in merged.items()
    ]
    return cells, notes
