"""The search space. A configuration's position is a row with a number from 0 to 1 for each parameter."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.core.configuration import Configuration, Value
from adaptor.search.positions import snapped, values_in
from adaptor.search.repair import Repair
from adaptor.study.conditions import Conditions
from adaptor.study.constraints import Constraint
from adaptor.study.parameters import ListedParameter, Parameter
from adaptor.study.situations import hashable_key

MAX_CACHED_POSITIONS = 5000


def spaced_values(parameter: Parameter, points: int) -> list[Value]:
    """Every value of a choice, or at most `points` evenly spaced values of a number, both ends included."""
    if isinstance(parameter, ListedParameter):
        return parameter.levels
    if parameter.size <= points:
        return [parameter.value_after(steps) for steps in range(int(parameter.size))]
    return list(dict.fromkeys(parameter.value_at(step / (points - 1)) for step in range(points)))


class Space:
    """The configurations that a study allows, and the mapping between configurations and positions."""

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        constraints: Sequence[Constraint] = (),
        recorded: Sequence[Configuration] | None = None,
    ) -> None:
        self.parameters = parameters
        self.constraints = constraints
        self.conditions = Conditions(parameters)
        self.recorded = None if recorded is None else [each for each in recorded if self.allows(each)]
        """In a replay, the only configurations that can be tried. Otherwise None."""
        self.names = tuple(name for name, parameter in parameters.items() if parameter.size > 1)
        """The parameters that have more than one value. Each has a column of the positions."""
        self.axes = [parameters[name] for name in self.names]
        self.ordered = tuple(axis.ordered and axis.size > 2 for axis in self.axes)
        """For each column, whether the parameter is ordered and has more than two values."""
        self.size = math.prod(float(axis.size) for axis in self.axes)
        """The number of configurations, or an upper bound if there are constraints or conditions."""
        self._levels: dict[tuple[int, int], Floats] = {}
        self._positions: dict[tuple[Value, ...], Floats] = {}

    def allows(self, configuration: Configuration) -> bool:
        """Whether the configuration satisfies the constraints."""
        return all(constraint.holds(configuration) for constraint in self.constraints)

    def can_try(self, configuration: Configuration) -> bool:
        """Whether the configuration satisfies the constraints and, in a replay, was recorded."""
        return self.allows(configuration) if self.recorded is None else configuration in self.recorded

    def positions(self, configurations: Sequence[Configuration]) -> Floats:
        """The position of each configuration, one row each."""
        keys = [tuple(map(each.__getitem__, self.names)) for each in configurations]
        return np.array([self._position(key) for key in keys]).reshape(len(keys), len(self.names))

    def _position(self, values: tuple[Value, ...]) -> Floats:
        """Every proposal asks for the positions of all earlier trials again, so they are cached."""
        if (row := self._positions.get(values)) is None:
            if len(self._positions) >= MAX_CACHED_POSITIONS:
                self._positions.clear()
            row = self._positions[values] = np.array([a.position(v) for a, v in zip(self.axes, values, strict=True)])
        return row

    def levels(self, column: int, points: int) -> Floats:
        """The positions of a column's `spaced_values`, and of any value that activates another parameter."""
        if (column, points) not in self._levels:
            axis = self.axes[column]
            values = self.conditions.with_activating(self.names[column], spaced_values(axis, points))
            self._levels[column, points] = np.array([axis.position(value) for value in values])
        return self._levels[column, points]

    @cached_property
    def recorded_positions(self) -> Floats:
        return self.positions(self.recorded or ())

    def configuration(self, row: Floats, origin: Configuration) -> Configuration:
        """The configuration at a position, or in a replay the nearest recorded one.

        An active parameter whose position is the same as in `origin` keeps its value exactly.
        """
        if self.recorded is not None:
            return self.recorded[int(np.abs(self.recorded_positions - row).sum(axis=1).argmin())]
        moved = np.flatnonzero(self.moved(row, self.positions([origin])[0])).tolist()
        values = {self.names[column]: self.axes[column].value_at(float(row[column])) for column in moved}
        return self.conditions.normalised(origin | values)

    def moved(self, rows: Floats, origin: Floats) -> Mask:
        return np.asarray(np.abs(rows - origin) > 1e-12)

    def active(self, rows: Floats) -> Mask:
        """For each row and column, whether the parameter is active."""
        active = np.ones(rows.shape, dtype=bool)
        for name, mask in self.conditions.active(self.values(rows, self.conditions.parents)).items():
            if name in self.names:
                active[:, self.names.index(name)] = mask
        return active

    def normalised(self, rows: Floats) -> Floats:
        """The positions with each inactive parameter at its baseline, and without the duplicates that this makes."""
        if not self.conditions:
            return rows
        baseline = [axis.position(axis.baseline) for axis in self.axes]
        rows = np.where(self.active(rows), rows, baseline)
        return np.asarray(rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])])

    def values(self, rows: Floats, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The values of these parameters at the positions."""
        return values_in(self.parameters, self.names, rows, names)

    def legal(self, rows: Floats, random: np.random.Generator) -> Floats:
        """Rounds positions to values that exist. A row that breaks a constraint is moved onto it, or else dropped."""
        rows = np.clip(rows, 0, 1)
        for column, axis in enumerate(self.axes):
            rows[:, column] = snapped(axis, rows[:, column])
        repair = Repair(self.parameters, self.names, random)
        for constraint in [*self.constraints] * 3:
            rows = repair(self.normalised(rows), constraint.rule)
        rows = self.normalised(rows)
        return rows[self.within(rows)]

    def within(self, rows: Floats) -> Mask:
        """Which positions satisfy the constraints."""
        kept = np.ones(len(rows), dtype=bool)
        for constraint in self.constraints:
            kept &= constraint.holds(self.values(rows, constraint.names))
        return kept

    def nearest(self, configurations: Sequence[Configuration], baseline: Configuration) -> list[Configuration]:
        """Replaces each configuration by the nearest one that can be tried, and removes duplicates."""
        normalised = map(self.conditions.normalised, configurations)
        found = [each for wanted in normalised for each in self._nearest(wanted, baseline)]
        return list({hashable_key(configuration): configuration for configuration in found}.values())

    def _nearest(self, wanted: Configuration, baseline: Configuration) -> list[Configuration]:
        if self.recorded is None and self.allows(wanted):
            return [wanted]
        target, safe = self.positions([wanted, baseline])
        if self.recorded is not None:
            return [self.configuration(target, wanted)] if self.recorded else []
        # The baseline satisfies the constraints, so the line to it leads into the feasible region.
        constrained = [any(name in each.names for each in self.constraints) for name in self.names]
        path = target + np.linspace(0, 1, 21).repeat(10)[:, None] * (safe - target) * constrained
        rows = self.legal(path, np.random.default_rng(0))
        options = (self.configuration(rows[at], wanted) for at in np.square(rows - target).sum(axis=1).argsort())
        return [next(filter(self.allows, options), baseline)]
