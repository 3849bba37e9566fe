"""The cells of an experiment as arrays, checked against the ANOVA's limits."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from adaptor.core.arrays import Floats, Mask
from adaptor.errors import InputError
from adaptor.stats.summary import Summary

Level = bool | int | float | str
CellKey = tuple[Level | None, ...]
"""A level of each factor. A nested factor has None in a cell where it is inactive."""
Key = TypeVar("Key", bound=CellKey)
Term = tuple[int, ...]
"""A main effect or an interaction, as ascending factor positions. The empty term is the mean."""

INACTIVE = -1
"""The code of a nested factor in a cell where it has no level."""
MAX_LEVELS = 1_000
MAX_COLUMNS = 1_024
MAX_ENTRIES = 20_000_000
"""The limit on cells times model columns, which determines the memory use."""
MAX_MAGNITUDE = 1e100
"""Squares of larger values, summed and multiplied by counts, come near overflow."""


@dataclass(frozen=True)
class CellTable:
    factors: tuple[str, ...]
    levels: tuple[tuple[Level, ...], ...]
    codes: NDArray[np.intp]
    """Indices into `levels`, with one row for each cell and one column for each factor."""
    counts: Floats
    mean: float
    deviations: Floats
    """Each cell's mean minus the overall mean."""
    within_squares: float

    @classmethod
    def of(cls, factors: Sequence[str], cells: Mapping[Key, Summary]) -> CellTable:
        """Builds the table. There must be at least one cell, and no cell may be empty."""
        _check_cells(factors, cells)
        levels = []
        codes = np.empty((len(cells), len(factors)), dtype=np.intp, order="F")
        for position, column in enumerate(zip(*cells, strict=True)):
            levels.append(tuple(sorted(set(column) - {None}, key=lambda level: (isinstance(level, str), level))))
            code_of = {level: code for code, level in enumerate(levels[-1])} | {None: INACTIVE}
            codes[:, position] = [code_of[level] for level in column]
        _check_size(factors, [len(found) for found in levels], len(cells))

        # Sorted, so that the order of arrival cannot change a digit of the result.
        order = np.lexsort(codes.T) if factors else np.arange(1)
        summaries = np.array([(cell.count, cell.mean, cell.squares) for cell in cells.values()], dtype=float)
        counts, means, squares = summaries[order].T
        shifted = means - means[0]
        centre = float(counts @ shifted / counts.sum())
        mean, within = float(means[0]) + centre, float(squares.sum())
        return cls(tuple(factors), tuple(levels), codes[order], counts, mean, shifted - centre, within)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def count(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def between_squares(self) -> float:
        return float(self.counts @ self.deviations**2)

    @cached_property
    def rounding_squares(self) -> float:
        """The largest sum of squares that rounding, in the cell means or in a fit, could explain."""
        last_digits = 2 * math.ulp(abs(self.mean) + float(np.abs(self.deviations).max()))
        return self.count * last_digits**2 + 1e-26 * self.between_squares

    @cached_property
    def contrasts(self) -> tuple[Floats, ...]:
        """Each factor's Helmert contrasts, one row per level: orthogonal, with sum 0 and mean square 1.

        A nested factor's are centred on the events in which it is active, and its columns are 0 in the other cells. So
        they cannot explain a difference between the two kinds of cell, which is an effect of its parents.
        """
        contrasts = [_helmert(max(len(levels), 1)) for levels in self.levels]
        for factor in self.nested:
            if (active := self.active((factor,))).any():
                coded = contrasts[factor][self.codes[active, factor]]
                contrasts[factor] -= self.counts[active] @ coded / self.counts[active].sum()
        return tuple(contrasts)

    @cached_property
    def nested(self) -> frozenset[int]:
        """The factors that are inactive in some cell."""
        return frozenset(np.flatnonzero((self.codes == INACTIVE).any(axis=0)).tolist())

    def active(self, term: Term) -> Mask:
        """The cells in which each of the term's factors is active."""
        return np.asarray((self.codes[:, list(term)] != INACTIVE).all(axis=1))

    def is_crossed(self, term: Term) -> bool:
        """Whether each factor varies where all are active. If not, as with a parent that activates its child at one
        level only, the interaction does not exist.
        """
        if self.nested.isdisjoint(term):
            return True
        codes = self.codes[self.active(term)][:, list(term)]
        return bool((codes != codes[:1]).any(axis=0).all())

    def width(self, term: Term) -> int:
        """The term's degrees of freedom if no cell were empty."""
        return math.prod(max(len(self.levels[factor]) - 1, 0) for factor in term)

    def columns(self, term: Term) -> Floats:
        product = np.ones((len(self), 1))
        for factor in term:
            coded = self.contrasts[factor][self.codes[:, factor]]
            if factor in self.nested:
                coded = coded * self.active((factor,))[:, None]
            product = (product[:, :, None] * coded[:, None, :]).reshape(len(self), -1)
        return product

    def names(self, term: Term) -> tuple[str, ...]:
        return tuple(self.factors[factor] for factor in term)


def _helmert(levels: int) -> Floats:
    steps = np.arange(1, levels)
    contrasts = -np.triu(np.ones((levels, levels - 1)))
    contrasts[steps, steps - 1] = steps
    scaled: Floats = contrasts * np.sqrt(levels / (steps * (steps + 1)))
    return scaled


def _check_cells(factors: Sequence[str], cells: Mapping[Key, Summary]) -> None:
    for name in factors:
        if factors.count(name) > 1:
            raise InputError(f"The factor '{name}' is named twice. Name each factor once.")
    for key, cell in cells.items():
        if len(key) != len(factors):
            raise InputError(f"The cell {key} needs one level for each of the {len(factors)} factors.")
        if not (abs(cell.mean) <= MAX_MAGNITUDE and 0 <= cell.squares <= MAX_MAGNITUDE**2):
            raise InputError(
                f"The cell {key} holds values that are not finite or are beyond {MAX_MAGNITUDE:g}. "
                "Remove or rescale them."
            )


def _check_size(factors: Sequence[str], level_counts: Sequence[int], cells: int) -> None:
    for name, count in zip(factors, level_counts, strict=True):
        if count > MAX_LEVELS:
            raise InputError(
                f"The factor '{name}' has {count:,} levels, and the limit is {MAX_LEVELS:,}. It is likely "
                "an id, a timestamp or a measurement: leave it out, or cut it into ranges."
            )
    columns = 1 + sum(count - 1 for count in level_counts)
    allowed = column_budget(cells)
    if columns > allowed:
        count, name = max(zip(level_counts, factors, strict=True))
        raise InputError(
            f"The main effects need {columns:,} columns, and the limit for {cells:,} cells is {allowed:,}. "
            f"Use fewer factors or levels: '{name}' has the most, with {count:,}."
        )


def column_budget(cells: int) -> int:
    return min(MAX_COLUMNS, MAX_ENTRIES // cells)
