"""A model for each situation of a trace, in time that grows with their number and not with its square."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from adaptor.core.configuration import Value
from adaptor.stats.anova.model import Cell, Model, fit_model, varied_in
from adaptor.study.situations import SituationVariable, distance

NEIGHBOURS = 10
"""Among many situations, one borrows from this many on either side of it, and from as many of the fullest."""


def fit_models(cells: Sequence[Cell], by: Sequence[str], factors: Sequence[str], sign: int) -> list[Model]:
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
    for place, key in enumerate(ordered):
        situation = own[key][0].situation
        varies_all = varied_in(own[key], factors) == varied
        model = fit_model(situation, own[key], factors, sign, between) if varies_all else None
        if model is None or not model.complete:
            near = dict.fromkeys([*ordered[max(place - NEIGHBOURS, 0) : place + NEIGHBOURS + 1], *fullest])
            pool = [cell for each in near for cell in own[each]]
            model = fit_model(situation, pool, factors, sign, between)
            notes = tuple(note.replace("from all other situations", "from other situations") for note in model.notes)
            model = replace(model, notes=notes, complete=model.complete and varied_in(pool, factors) == varied)
        models[key] = model
    return [models[key] for key in own]
