"""Converting between arrays of positions, from 0 to 1, and arrays of a parameter's values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Value
from adaptor.study.parameters import FloatParameter, IntParameter, ListedParameter, Parameter


def values_in(
    parameters: Mapping[str, Parameter], columns: Sequence[str], rows: Floats, names: Iterable[str]
) -> dict[str, np.ndarray]:
    """The values of the named parameters in these rows. A parameter without a column has only one value."""
    positions, zeros = dict(zip(columns, rows.T, strict=True)), np.zeros(len(rows))
    return {name: values_at(parameters[name], positions.get(name, zeros)) for name in names}


def snapped(axis: Parameter, positions: Floats) -> Floats:
    """The positions of the nearest values that exist."""
    if isinstance(axis, ListedParameter):
        return np.asarray(np.round(positions * (axis.size - 1)) / (axis.size - 1))
    return positions_of(axis, values_at(axis, positions)) if axis.step else positions


def array_of(parameter: Parameter, values: Sequence[Value]) -> np.ndarray:
    """Values as an array that constraints and conditions can compare elementwise."""
    return np.array(values, dtype=float if parameter.ordered else object)


def values_at(axis: Parameter, positions: Floats) -> np.ndarray:
    if isinstance(axis, ListedParameter):
        return np.asarray(array_of(axis, axis.levels)[np.round(positions * (axis.size - 1)).astype(int)])
    low, high = float(axis.low), float(axis.high)
    return _rounded(axis, low * (high / low) ** positions if axis.log else low + positions * (high - low))


def positions_of(axis: Parameter, numbers: Floats) -> Floats:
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
