"""The model of a study's situation, from measurements that need not lie on a design."""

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

MOST_LEVELS = 12
MOST_RANGES = 5
WIDEST_INTERACTION = 3
SIGNIFICANT = 0.05

Stage = tuple[str, ...]


def model_of(study: Study, situation: Situation, cells: Sequence[Cell]) -> Model | None:
    if not cells:
        return None
    levels = {name: levels_of(study, name, [cell.configuration[name] for cell in cells]) for name in study.parameters}
    grouped = [
        replace(cell, configuration={name: levels[name][value] for name, value in cell.configuration.items()})
        for cell in cells
    ]
    factors = list(study.parameters)
    return fit_model(situation, grouped, factors, study.objective.sign, partial(distance, study.situation))


def ranked_subspaces(model: Model) -> list[Stage]:
    """Main effects count even when weak: both ends of a range can be equally bad."""
    stages: list[Stage] = []
    for effect in model.effects:
        interacts = len(effect.factors) <= WIDEST_INTERACTION and effect.p is not None and effect.p <= SIGNIFICANT
        covered = any(set(effect.factors) <= set(stage) for stage in stages)
        if (len(effect.factors) == 1 or interacts) and not covered:
            stages.append(effect.factors)
    return stages


def levels_of(study: Study, name: str, values: list[Value]) -> dict[Value, Value]:
    """Each value's level: itself, or where a number has too many, the middle value of its range."""
    # Leave as many degrees of freedom to the error as to the main effects.
    parameter, affordable = study.parameters[name], 1 + len(values) // (2 * len(study.parameters))
    if not parameter.ordered or len(set(values)) <= min(max(affordable, 2), MOST_LEVELS):
        return {value: value for value in values}
    count = min(max(affordable, 2), MOST_RANGES)
    positions = [parameter.position(value) for value in values]
    low, span = min(positions), max(positions) - min(positions)
    ranges: dict[int, list[Value]] = defaultdict(list)
    for value, position in zip(values, positions, strict=True):
        ranges[min(int((position - low) / span * count), count - 1)].append(value)
    middles = {place: median_low(members) for place, members in ranges.items()}
    return {value: middles[place] for place, members in ranges.items() for value in members}
