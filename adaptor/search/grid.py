"""`grid`: every combination of evenly spaced values."""

from __future__ import annotations

import math
import random

from adaptor.directive import Configuration, Value
from adaptor.errors import InputError
from adaptor.search.base import History, Proposal
from adaptor.search.space import Space, spaced_values
from adaptor.study import Study

DEFAULT_POINTS = 5
LARGEST_GRID = 100_000


class Grid:
    def __init__(self, study: Study, space: Space) -> None:
        self._study = study
        budget = study.search.budget
        self._axes = self._axes_of(study.search.points or (self._finest(budget) if budget else DEFAULT_POINTS))
        self._held = space.held
        size = math.prod(map(len, self._axes)) if space.held is None else len(space.held)
        self.budget = min(size, budget or size)
        if self.budget > LARGEST_GRID:
            raise InputError(f"search: the grid has {size:,} configurations. Lower points, or set a budget.")
        # The first rows of a grid that does not fit would all share the first parameter's value.
        chooser = random.Random(study.seed)
        rows = dict.fromkeys(range(size)) if size == self.budget else {}
        while len(rows) < self.budget:
            rows[chooser.randrange(size)] = None
        self._rows = list(rows)

    def propose(self, history: History) -> Proposal | None:
        row, values = self._rows[len(history.trials)], []
        if self._held is not None:
            return Proposal(self._held[row])
        for axis in reversed(self._axes):
            row, place = divmod(row, len(axis))
            values.append(axis[place])
        return Proposal(dict(zip(self._study.parameters, reversed(values), strict=True)))

    def recommend(self, history: History) -> Configuration | None:
        return history.best_measured(self._study.objective.sign)

    def _axes_of(self, points: int) -> list[list[Value]]:
        return [spaced_values(parameter, points) for parameter in self._study.parameters.values()]

    def _finest(self, budget: int) -> int:
        fits, too_many = 2, min(budget, LARGEST_GRID) + 1
        while too_many - fits > 1:
            points = (fits + too_many) // 2
            if math.prod(map(len, self._axes_of(points))) <= budget:
                fits = points
            else:
                too_many = points
        return fits
