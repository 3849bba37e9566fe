"""The finite set of jobs that a sweep can propose. A job is a row of indexes, one into each parameter's values."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.configuration import Configuration, Value
from adaptor.search.space import Space, spaced_values
from adaptor.study import Study
from adaptor.study.parameters import Parameter

LEVELS = 21
MOST_LEVELS = 1001
NARROW_INTEGER = 64
JOBS_PER_TRIAL = 4
MOST_LISTED = 100_000
DENSE = 100


class Lattice:
    def __init__(self, study: Study, space: Space) -> None:
        self._space, self._baseline = space, study.baseline
        self.values = [_values(study, space, name) for name in space.names]
        self.sizes = np.array([len(values) for values in self.values], dtype=np.int64)
        self.ordered = np.array(space.ordered, dtype=bool) & (self.sizes > 2)
        self._indexes = [{value: index for index, value in enumerate(values)} for values in self.values]
        self._positions = [
            np.array([axis.position(value) for value in values])
            for axis, values in zip(space.axes, self.values, strict=True)
        ]
        self._multipliers = np.random.default_rng(0).integers(2**62, size=len(self.sizes)) * 2 + 1
        self.size = math.prod(self.sizes.tolist())
        self.listed: Integers | None = None
        """Every job that there is, in a replay or a small space."""
        if space.recorded is not None:
            self.listed = self.locate(space.recorded)[0]
        elif self.size <= MOST_LISTED:
            rows = np.indices(self.sizes.tolist()).reshape(len(self.sizes), self.size).T
            self.listed = rows[self.allows(rows)]
        self.is_dense = self.listed is None or DENSE * len(self.listed) >= self.size
        """Whether enough rows are jobs that a job's neighbours can be found by stepping away from it."""
        self.size = self.size if self.listed is None else len(self.listed)

    def configuration(self, row: Integers) -> Configuration:
        chosen = zip(self._space.names, self.values, row.tolist(), strict=True)
        return self._baseline | {name: values[index] for name, values, index in chosen}

    def locate(self, configurations: Sequence[Configuration]) -> tuple[Integers, Mask]:
        """The nearest row to each, and whether it is the very same. A person's job may lie between the values."""
        rows = np.empty((len(configurations), len(self.sizes)), dtype=np.int64)
        exact = np.ones(len(configurations), dtype=bool)
        for column, (name, indexes) in enumerate(zip(self._space.names, self._indexes, strict=True)):
            rows[:, column] = [indexes.get(each[name], -1) for each in configurations]
            between, axis = np.flatnonzero(rows[:, column] < 0), self._space.axes[column]
            if len(between):
                positions = np.array([axis.position(configurations[at][name]) for at in between.tolist()])
                rows[between, column], exact[between] = self._nearest(column, positions), False
        return rows, exact

    def keys(self, rows: Integers) -> Integers:
        """A 64-bit hash of each row, since a huge space has no index that fits."""
        return np.asarray(rows @ self._multipliers)

    def allows(self, rows: Integers) -> Mask:
        kept = np.ones(len(rows), dtype=bool)
        for constraint in self._space.constraints:
            kept &= constraint.holds({name: self._numbers(rows, name) for name in constraint.weights})
        return kept

    def mended(self, rows: Integers, random: np.random.Generator) -> Integers:
        """Moved onto the constraints that they break. Rounding may take some out again."""
        positions = np.column_stack([known[column] for known, column in zip(self._positions, rows.T, strict=True)])
        legal = self._space.legal(positions, random)
        return np.column_stack([self._nearest(column, legal[:, column]) for column in range(len(self.sizes))])

    def _numbers(self, rows: Integers, name: str) -> Floats:
        if name not in self._space.names:
            return np.full(len(rows), float(self._baseline[name]))
        column = self._space.names.index(name)
        return np.asarray(self.values[column], dtype=float)[rows[:, column]]

    def _nearest(self, column: int, positions: Floats) -> Integers:
        known = self._positions[column]
        return np.searchsorted((known[1:] + known[:-1]) / 2, positions)


def _values(study: Study, space: Space, name: str) -> list[Value]:
    parameter = space.parameters[name]
    if space.recorded and parameter.ordered:
        return sorted({each[name] for each in space.recorded}, key=parameter.position)
    # Evenly spaced values would seldom add up to what an equation asks for.
    if any(each.comparison == "==" and name in each.weights for each in space.constraints):
        values = spaced_values(parameter, MOST_LEVELS)
    elif study.search.levels:
        values = spaced_values(parameter, study.search.levels)
    else:
        values = spaced_values(parameter, _default_levels(study, space) if _is_wide(parameter) else NARROW_INTEGER)
    # The baseline satisfies the constraints, so with its values some job does.
    bound = any(name in each.weights for each in space.constraints)
    return sorted({*values, study.baseline[name]}, key=parameter.position) if bound else values


def _default_levels(study: Study, space: Space) -> int:
    """Enough that the budget does not run out of jobs."""
    wide = sum(map(_is_wide, space.axes))
    others = math.prod(int(axis.size) for axis in space.axes if not _is_wide(axis))
    needed = (JOBS_PER_TRIAL * (study.search.budget or 0) / others) ** (1 / wide)
    return min(max(LEVELS, math.ceil(needed / (LEVELS - 1)) * (LEVELS - 1) + 1), MOST_LEVELS)


def _is_wide(parameter: Parameter) -> bool:
    return parameter.type != "choice" and parameter.size > NARROW_INTEGER
