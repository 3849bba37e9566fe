"""A beam search for the generators of a regular two-level fraction.

A column is a bit mask of the base factors that it multiplies. A word is a set of columns whose masks cancel,
and a design has less aberration than another if it has fewer words at the first length where they differ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

_MAX_WORD_LENGTH = 12
_MAX_BEAM_WIDTH = 48
_MAX_COST = 400_000
"""Limits beam width times factors times runs, so that the search stays fast for large designs."""


@dataclass(frozen=True)
class _Fraction:
    columns: tuple[int, ...]
    products: NDArray[np.float64]
    """At [size, mask], the number of sets of that many columns whose product is the mask."""

    @property
    def words(self) -> tuple[float, ...]:
        return tuple(self.products[3:, 0].tolist())

    def plus(self, column: int) -> _Fraction:
        products = self.products.copy()
        products[1:] += self.products[:-1, np.arange(products.shape[1]) ^ column]
        return _Fraction((*self.columns, column), products)

    def best_additions(self, allowed: NDArray[np.intp], count: int) -> list[tuple[tuple[float, ...], int]]:
        """Returns the best columns to add, each after its resulting word length pattern. Of ties, only the first."""
        unused = allowed[self.products[1, allowed] == 0]
        words = self.products[3:, :1] + self.products[2:-1, unused]
        order = np.lexsort(words[::-1])
        differs = np.diff(words[:, order], axis=1, prepend=-1).any(axis=0)
        return [(tuple(words[:, each].tolist()), int(unused[each])) for each in order[differs][:count]]


@lru_cache(maxsize=64)
def low_aberration_columns(factors: int, base_factors: int) -> tuple[int, ...]:
    base = tuple(1 << bit for bit in range(min(factors, base_factors)))
    if factors <= base_factors:
        return base
    runs = 1 << base_factors
    # With many factors, the short words decide the ranking, and counts of long words would not be exact in floats.
    products = np.zeros((1 + (_MAX_WORD_LENGTH if factors <= 32 else 5), runs))
    products[0, 0] = 1
    start = _Fraction((), products)
    for column in base:
        start = start.plus(column)

    masks = np.arange(1, runs)
    pools = [masks]
    if 2 * factors <= runs:
        # Three odd masks never cancel. This secures resolution IV, which the free search can miss.
        pools.append(masks[np.bitwise_count(masks) % 2 == 1])
    return min((_search(start, factors, pool) for pool in pools), key=lambda found: found.words).columns


def _search(start: _Fraction, factors: int, allowed: NDArray[np.intp]) -> _Fraction:
    width = max(1, min(_MAX_BEAM_WIDTH, _MAX_COST // (factors * start.products.shape[1])))
    beam = [start]
    for _ in range(factors - len(start.columns)):
        # Designs with equal word length patterns are mostly isomorphic, so keep only one of them.
        options: dict[tuple[float, ...], tuple[_Fraction, int]] = {}
        for fraction in beam:
            for words, column in fraction.best_additions(allowed, width):
                options.setdefault(words, (fraction, column))
        beam = [options[words][0].plus(options[words][1]) for words in sorted(options)[:width]]
    return beam[0]
