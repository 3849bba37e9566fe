"""`grid`: every combination of evenly spaced values."""

from __future__ import annotations

import random
from bisect import bisect_left
from collections.abc import Iterator
from itertools import islice

from adaptor.core.configuration import Configuration
from adaptor.errors import InputError
from adaptor.search.base import History, Proposal, Strategy
from adaptor.search.combinations import Combinations
from adaptor.search.space import Space, spaced_values
from adaptor.study import Study

DEFAULT_POINTS = 5
MAX_GRID_SIZE = 100_000


class Grid(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        super().__init__(study, space)
        budget = study.search.budget
        self._grid = self._grid_of(study.search.points or (self._max_points(budget) if budget else DEFAULT_POINTS))
        size = self._grid.size if space.recorded is None else len(space.recorded)
        self.budget = min(size, budget or size)
        if self.budget > MAX_GRID_SIZE:
            raise InputError(f"search: the grid has {size:,} configurations. Lower points, or set a budget.")
        self._rows = list(islice(filter(lambda row: space.allows(self._at(row)), self._order(size)), self.budget))
        if not self._rows and space.recorded is None:
            raise InputError("search.constraints: no point of the grid satisfies them. Raise points, or the budget.")
        self.budget = len(self._rows)

    def propose(self, history: History) -> list[Proposal]:
        return [Proposal(self._at(self._rows[len(history.asked)]))]

    def _order(self, size: int) -> Iterator[int]:
        if size == self.budget:
            yield from range(size)
            return
        # The first rows of a grid that does not fit would all share the first parameter's value.
        generator, seen = random.Random(self.study.seed), set[int]()
        while len(seen) < min(size, self.budget + MAX_GRID_SIZE):
            if (row := generator.randrange(size)) not in seen:
                seen.add(row)
                yield row

    def _at(self, row: int) -> Configuration:
        return self._grid.at(row) if self.space.recorded is None else self.space.recorded[row]

    def _grid_of(self, points: int) -> Combinations:
        conditions, parameters = self.space.conditions, self.study.parameters
        axes = {name: conditions.with_activating(name, spaced_values(parameters[name], points)) for name in parameters}
        return Combinations(axes, conditions)

    def _max_points(self, budget: int) -> int:
        options = range(max(min(budget, MAX_GRID_SIZE), 2), 2, -1)
        too_many = bisect_left(options, True, key=lambda points: self._grid_of(points).size <= budget)
        return options.start - too_many
