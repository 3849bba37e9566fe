"""The search space. A configuration's position is a row with a number from 0 to 1 for each parameter."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.core.configuration import Configuration, Value
from adaptor.study.conditions import Conditions
from adaptor.study.constraints import Constraint
from adaptor.study.parameters import FloatParameter, IntParameter, ListedParameter, Parameter
from adaptor.study.situations import hashable_key

CONSTRAINT_MARGIN = 1e-4
"""How far inside a constraint a float's position is put, so that rounding cannot take it out again."""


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

    def allows(self, configuration: Configuration) -> bool:
        """Whether the configuration satisfies the constraints."""
        return all(constraint.holds(configuration) for constraint in self.constraints)

    def can_try(self, configuration: Configuration) -> bool:
        """Whether the configuration satisfies the constraints and, in a replay, was recorded."""
        return self.allows(configuration) if self.recorded is None else configuration in self.recorded

    def positions(self, configurations: Sequence[Configuration]) -> Floats:
        """The position of each configuration, one row each."""
        rows = np.empty((len(configurations), len(self.names)))
        for column, (name, axis) in enumerate(zip(self.names, self.axes, strict=True)):
            values = [each[name] for each in configurations]
            known = {value: axis.position(value) for value in set(values)}
            rows[:, column] = [known[value] for value in values]
        return rows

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
        columns, zeros = dict(zip(self.names, rows.T, strict=True)), np.zeros(len(rows))
        return {name: _values_at(self.parameters[name], columns.get(name, zeros)) for name in names}

    def legal(self, rows: Floats, random: np.random.Generator) -> Floats:
        """Rounds positions to values that exist. A row that breaks a constraint is moved onto it, or else dropped."""
        rows = np.clip(rows, 0, 1)
        for column, axis in enumerate(self.axes):
            if isinstance(axis, ListedParameter):
                rows[:, column] = np.round(rows[:, column] * (axis.size - 1)) / (axis.size - 1)
            elif axis.step:
                rows[:, column] = _positions_of(axis, _values_at(axis, rows[:, column]))
        for constraint in [*self.constraints] * 3:
            rows = self.normalised(rows)
            self._repair(rows, constraint, random)
        rows = self.normalised(rows)
        return rows[self.within(rows)]

    def within(self, rows: Floats) -> Mask:
        """Which positions satisfy the constraints."""
        kept = np.ones(len(rows), dtype=bool)
        for constraint in self.constraints:
            kept &= constraint.holds(self.values(rows, constraint.weights))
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
        constrained = [any(name in each.weights for each in self.constraints) for name in self.names]
        path = target + np.linspace(0, 1, 21).repeat(10)[:, None] * (safe - target) * constrained
        rows = self.legal(path, np.random.default_rng(0))
        options = (self.configuration(rows[at], wanted) for at in np.square(rows - target).sum(axis=1).argsort())
        return [next(filter(self.allows, options), baseline)]

    def _repair(self, rows: Floats, constraint: Constraint, random: np.random.Generator) -> None:
        """Moves each row that breaks the constraint onto it, in place, by changing one random parameter."""
        numbers = self.values(rows, constraint.weights)
        broken = ~constraint.holds(numbers)
        excess = sum(weight * numbers[name] for name, weight in constraint.weights.items()) - constraint.bound
        chosen = random.integers(len(numbers), size=len(rows))
        for place, (name, weight) in enumerate(constraint.weights.items()):
            if name in self.names:
                axis, these = self.parameters[name], broken & (chosen == place)
                positions = _positions_of(axis, (numbers[name] - excess / weight)[these])
                inward = math.copysign(CONSTRAINT_MARGIN, weight) if math.isinf(axis.size) else 0
                rows[these, self.names.index(name)] = np.clip(positions - inward, 0, 1)


def array_of(parameter: Parameter, values: Sequence[Value]) -> np.ndarray:
    """Values as an array that constraints and conditions can compare elementwise."""
    return np.array(values, dtype=float if parameter.ordered else object)


def _values_at(axis: Parameter, positions: Floats) -> np.ndarray:
    if isinstance(axis, ListedParameter):
        return np.asarray(array_of(axis, axis.levels)[np.round(positions * (axis.size - 1)).astype(int)])
    low, high = float(axis.low), float(axis.high)
    return _rounded(axis, low * (high / low) ** positions if axis.log else low + positions * (high - low))


def _positions_of(axis: Parameter, numbers: Floats) -> Floats:
    """The positions of the existing values that are nearest to these numbers."""
    if isinstance(axis, ListedParameter):
        levels = array_of(axis, axis.levels)
        return np.asarray(np.abs(numbers[:, None] - levels).argmin(axis=1) / (axis.size - 1))
    low, high = float(axis.low), float(axis.high)
    numbers = np.clip(_rounded(axis, numbers), low, high)
    return np.log(numbers / low) / math.log(high / low) if axis.log else (numbers - low) / (high - low)


def _rounded(axis: FloatParameter | IntParameter, numbers: Floats) -> Floats:
    if not axis.step:
        return numbers
    offset = axis.low % axis.step if axis.type == "int" else axis.low
    rounded = offset + axis.step * np.round((numbers - offset) / axis.step)
    # Rounding to the step's decimals gives the same floats as `value_at`, for which a constraint may test.
    return rounded if axis.type == "int" else np.round(rounded, max(map(_decimals, (axis.low, axis.step))))


def _decimals(number: float) -> int:
    return -int(Decimal(str(number)).as_tuple().exponent)
