"""The ANOVA model of a study's situation, fitted to measurements that need not follow a design."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import median_low

from adaptor.core.configuration import Situation, Value
from adaptor.stats.anova.model import Cell, Model, fit_model
from adaptor.study import Study
from adaptor.study.situations import distance

MAX_LEVELS = 12
MAX_BINS = 5
MAX_INTERACTION_ORDER = 3
ALPHA = 0.05

Stage = tuple[str, ...]


def fit_anova_model(
    study: Study, situation: Situation, cells: Sequence[Cell], as_runs: bool = False, max_order: int | None = None
) -> Model | None:
    if not cells:
        return None
    cells = without_inactive(study, cells)
    levels = {name: factor_levels(study, name, values_of(name, cells)) for name in study.parameters}
    grouped = [
        replace(cell, configuration={name: levels[name][value] for name, value in cell.configuration.items()})
        for cell in cells
    ]
    factors = list(study.parameters)
    model = fit_model(
        situation, grouped, factors, study.objective.sign, partial(distance, study.situation), as_runs, max_order
    )
    inactive = study.conditions.inactive(study.baseline | model.defaults)
    return replace(model, defaults={name: value for name, value in model.defaults.items() if name not in inactive})


def without_inactive(study: Study, cells: Sequence[Cell]) -> Sequence[Cell]:
    """The cells as the ANOVA takes them, where a parameter that is inactive has no value."""
    if not study.conditions:
        return cells
    return [replace(cell, configuration=study.conditions.without_inactive(cell.configuration)) for cell in cells]


def values_of(name: str, cells: Sequence[Cell]) -> list[Value]:
    return [cell.configuration[name] for cell in cells if name in cell.configuration]


def ranked_subspaces(model: Model) -> list[Stage]:
    """The main effects and the significant interactions, in the model's order.

    A weak main effect is kept, because both ends of a range can be equally bad with an optimum between them.
    """
    stages: list[Stage] = []
    for effect in model.effects:
        interacts = len(effect.factors) <= MAX_INTERACTION_ORDER and effect.p is not None and effect.p <= ALPHA
        covered = any(set(effect.factors) <= set(stage) for stage in stages)
        if (len(effect.factors) == 1 or interacts) and not covered:
            stages.append(effect.factors)
    return stages


def factor_levels(study: Study, name: str, values: list[Value]) -> dict[Value, Value]:
    """Maps each value to its factor level: itself, or the median of its bin if a number has too many values."""
    # Leave as many degrees of freedom to the error as to the main effects.
    parameter, affordable = study.parameters[name], 1 + len(values) // (2 * len(study.parameters))
    if not parameter.ordered or len(set(values)) <= min(max(affordable, 2), MAX_LEVELS):
        return {value: value for value in values}
    count = min(max(affordable, 2), MAX_BINS)
    positions = {value: parameter.position(value) for value in set(values)}
    low, span = min(positions.values()), max(positions.values()) - min(positions.values())
    is_parent = name in study.conditions.parents
    # Values of a parent share a bin only if they activate the same parameters.
    places = {
        value: (
            min(int((position - low) / span * count), count - 1),
            is_parent and study.conditions.disabled_by(name, value),
        )
        for value, position in positions.items()
    }
    bins: dict[object, list[Value]] = defaultdict(list)
    for value in values:
        bins[places[value]].append(value)
    middles = {index: median_low(members) for index, members in bins.items()}
    return {value: middles[place] for value, place in places.items()}
