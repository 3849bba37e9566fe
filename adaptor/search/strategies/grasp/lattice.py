"""The finite set of jobs that a sweep can propose, and those still open.

A job is a row of indexes, one into each parameter's values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.configuration import Configuration, Value
from adaptor.search.base import History
from adaptor.search.positions import array_of
from adaptor.search.space import Space, spaced_values
from adaptor.study import Study
from adaptor.study.parameters import ListedParameter, Parameter

DEFAULT_LEVELS = 21
MAX_LEVELS = 1001
MAX_NARROW_VALUES = 64
"""An integer with at most this many values keeps them all. A wider one gets evenly spaced levels."""
JOBS_PER_TRIAL = 4
MAX_ENUMERATED = 100_000
MAX_SPARSITY = 100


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
        self.enumerated: Integers | None = None
        """All jobs of a replay or a small space. Otherwise None."""
        if space.recorded is not None:
            self.enumerated = self.locate(space.recorded)[0]
        elif self.size <= MAX_ENUMERATED:
            rows = np.indices(self.sizes.tolist()).reshape(len(self.sizes), self.size).T
            self.enumerated = rows[self.allows(rows)]
        self.is_dense = self.enumerated is None or MAX_SPARSITY * len(self.enumerated) >= self.size
        """Whether enough rows are jobs that a job's neighbours can be found by stepping away from it."""
        self.size = self.size if self.enumerated is None else len(self.enumerated)

    def configuration(self, row: Integers) -> Configuration:
        chosen = zip(self._space.names, self.values, row.tolist(), strict=True)
        return self._baseline | {name: values[index] for name, values, index in chosen}

    def locate(self, configurations: Sequence[Configuration]) -> tuple[Integers, Mask]:
        """Each configuration's nearest row, and whether it is exact. An operator's job may lie between the levels."""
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
        """Which rows are jobs: they satisfy the constraints, and are normalised."""
        kept = np.ones(len(rows), dtype=bool)
        if self._space.conditions:
            kept &= (rows == self.normalised(rows)).all(axis=1)
        for constraint in self._space.constraints:
            kept &= constraint.holds({name: self._column(rows, name) for name in constraint.names})
        return kept

    def active(self, rows: Integers) -> Mask:
        """For each row and column, whether the parameter is active."""
        space, active = self._space, np.ones(rows.shape, dtype=bool)
        parents = {name: self._column(rows, name) for name in space.conditions.parents}
        for name, mask in space.conditions.active(parents).items():
            if name in space.names:
                active[:, space.names.index(name)] = mask
        return active

    def normalised(self, rows: Integers) -> Integers:
        """The rows with each inactive parameter at its baseline."""
        if not self._space.conditions:
            return rows
        return np.where(self.active(rows), rows, self.locate([self._baseline])[0])

    def repaired(self, rows: Integers, random: np.random.Generator) -> Integers:
        """The rows, moved onto the constraints that they break. After rounding, some may break them again."""
        positions = np.column_stack([known[column] for known, column in zip(self._positions, rows.T, strict=True)])
        legal = self._space.legal(positions, random)
        return np.column_stack([self._nearest(column, legal[:, column]) for column in range(len(self.sizes))])

    def _column(self, rows: Integers, name: str) -> np.ndarray:
        parameter = self._space.parameters[name]
        if name not in self._space.names:
            return array_of(parameter, [self._baseline[name]]).repeat(len(rows))
        column = self._space.names.index(name)
        return np.asarray(array_of(parameter, self.values[column])[rows[:, column]])

    def _nearest(self, column: int, positions: Floats) -> Integers:
        known = self._positions[column]
        return np.searchsorted((known[1:] + known[:-1]) / 2, positions)


def _values(study: Study, space: Space, name: str) -> list[Value]:
    parameter = space.parameters[name]
    if space.recorded and parameter.ordered:
        return sorted({each[name] for each in space.recorded}, key=parameter.position)
    # A few evenly spaced values would seldom satisfy an equality constraint.
    if any(each.equates(name) for each in space.constraints):
        values = spaced_values(parameter, MAX_LEVELS)
    elif study.search.levels:
        values = spaced_values(parameter, study.search.levels)
    else:
        values = spaced_values(parameter, _default_levels(study, space) if _is_wide(parameter) else MAX_NARROW_VALUES)
    # The baseline satisfies the constraints, so including its values guarantees a feasible job.
    if name in space.conditions.when or any(name in each.names for each in space.constraints):
        values = sorted({*values, study.baseline[name]}, key=parameter.position)
    return space.conditions.with_activating(name, values)


def _default_levels(study: Study, space: Space) -> int:
    """Enough levels that the jobs do not run out before the budget does."""
    wide = sum(map(_is_wide, space.axes))
    others = math.prod(int(axis.size) for axis in space.axes if not _is_wide(axis))
    needed = (JOBS_PER_TRIAL * (study.search.budget or 0) / others) ** (1 / wide)
    return min(max(DEFAULT_LEVELS, math.ceil(needed / (DEFAULT_LEVELS - 1)) * (DEFAULT_LEVELS - 1) + 1), MAX_LEVELS)


def _is_wide(parameter: Parameter) -> bool:
    return not isinstance(parameter, ListedParameter) and parameter.size > MAX_NARROW_VALUES


class OpenJobs:
    """The jobs that satisfy the constraints, and have not been run, queued or dropped."""

    def __init__(self, lattice: Lattice, history: History) -> None:
        self.lattice = lattice
        rows, exact = lattice.locate([history.baseline, *map(dict, history.excluded())])
        self.visited = rows
        """The rows of the baseline and the excluded jobs. Each is at or near a job that satisfies the constraints."""
        self._taken = set(lattice.keys(rows[1:][exact[1:]]).tolist())
        self._filter: Callable[[Integers], Mask] | None = None
        self.enumerated = None if lattice.enumerated is None else lattice.enumerated[self._untaken(lattice.enumerated)]
        """All open jobs, if the lattice enumerates its jobs. Otherwise None."""

    def contains(self, rows: Integers) -> Mask:
        if self.enumerated is not None:
            return np.isin(self.lattice.keys(rows), self.lattice.keys(self.enumerated))
        kept = self.lattice.allows(rows) & self._untaken(rows)
        return kept & self._filter(rows) if self._filter else kept

    def take(self, row: Integers) -> None:
        key = self.lattice.keys(row[None])[0]
        self._taken.add(int(key))
        if self.enumerated is not None:
            self.enumerated = self.enumerated[self.lattice.keys(self.enumerated) != key]

    def restricted_to(self, keep: Callable[[Integers], Mask]) -> OpenJobs:
        """A copy with only the jobs for which `keep` is true."""
        narrower = copy(self)
        narrower._taken, narrower._filter = set(self._taken), keep
        if self.enumerated is not None:
            narrower.enumerated = self.enumerated[keep(self.enumerated)]
        return narrower

    def _untaken(self, rows: Integers) -> Mask:
        return ~np.isin(self.lattice.keys(rows), np.fromiter(self._taken, dtype=np.int64))
