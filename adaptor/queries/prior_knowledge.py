"""Reading a study's prior knowledge from its traces and from other studies."""

from __future__ import annotations

from dataclasses import replace

from adaptor.core.formatting import counted
from adaptor.errors import InputError
from adaptor.stats.anova.model import Cell
from adaptor.stores.base import Store
from adaptor.stores.journal import stored_study
from adaptor.study import Study
from adaptor.study.formulas import quantile_of
from adaptor.study.objective import Objective


def gather_knowledge(study: Study, store: Store) -> tuple[list[Cell], list[str]]:
    """Returns the cells of `knowledge.traces` and `knowledge.studies`, and notes on what was left out."""
    cells: list[Cell] = []
    notes: list[str] = []
    for source in study.knowledge.traces:
        from adaptor.traces.knowledge import read_knowledge

        found, remarks = read_knowledge(study.resolve(source.path), study, source)
        cells += found
        notes += remarks
    for name in study.knowledge.studies:
        measured = _cells_of(name, study, store)
        usable = [own for cell in measured if (own := _in_this_study(cell, study))]
        if not usable:
            raise InputError(f"knowledge.studies: '{name}' has measured nothing within this study's parameters.")
        if len(usable) < len(measured):
            left_out = counted(len(measured) - len(usable), "configuration")
            notes.append(f"Left out {left_out} of '{name}' outside this study's parameters.")
        cells += usable
    return cells, notes


def _cells_of(name: str, study: Study, store: Store) -> list[Cell]:
    other = stored_study(store, name, "knowledge.studies")
    theirs, ours = other.study.objective, study.objective
    if _meaning(theirs) != _meaning(ours):
        raise InputError(
            f"knowledge.studies: '{name}' measured {theirs.label} with transform = \"{theirs.transform}\", "
            f'and this study measures {ours.label} with "{ours.transform}". They must agree.'
        )
    return other.cells()


def _meaning(objective: Objective) -> tuple[object, ...]:
    formula = "".join((objective.formula or "").split())
    return objective.metric, quantile_of(objective.statistic), formula, objective.transform


def _in_this_study(cell: Cell, study: Study) -> Cell | None:
    if (configuration := study.admit(cell.configuration)) is None:
        return None
    return replace(
        cell,
        configuration=configuration,
        situation={name: level for name, level in cell.situation.items() if name in study.situation},
    )
