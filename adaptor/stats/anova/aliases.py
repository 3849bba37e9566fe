"""Finds aliased effects, whose model columns are equal over the observed cells, without linear algebra."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from operator import xor

import numpy as np

from adaptor.stats.anova.cell_table import CellTable, Term

MAX_TERMS = 50_000
"""Interactions are listed order by order, until their total would exceed this."""
MAX_ALIASES = 15
"""An effect's aliases of three or more factors are reported only until it has this many aliases."""


def interactions_by_order(factors: Sequence[int]) -> Iterator[list[Term]]:
    listed = 0
    for order in range(2, len(factors) + 1):
        listed += math.comb(len(factors), order)
        if listed > MAX_TERMS:
            return
        yield list(combinations(factors, order))


class Aliases:
    """The alias sets. Each is represented by its first term of the lowest order."""

    def __init__(self, table: CellTable) -> None:
        self.factors: list[int] = []
        """The factors that vary, except any that is an earlier factor with its levels renamed."""
        self.named: dict[Term, list[Term]] = {}
        self._representatives: dict[Term, Term] = {}
        self._find_duplicate_factors(table)

        two_level = [factor for factor in self.factors if len(table.levels[factor]) == 2 and factor not in table.nested]
        words, base_factors = _words(table, two_level)
        self.regular = two_level == self.factors and len(table) == 2**base_factors
        """Whether the design is a regular fraction: ignoring counts, any two effects are orthogonal or identical."""
        if base_factors < len(two_level):
            self._find_sets(words)

    def representative(self, term: Term) -> Term:
        return self._representatives.get(term, term)

    def _find_duplicate_factors(self, table: CellTable) -> None:
        seen: dict[bytes, int] = {}
        for factor, codes in enumerate(table.codes.T):
            first_cells = np.unique(codes, return_index=True)[1]
            if len(table.levels[factor]) < 2:
                continue
            # A nested factor's columns differ from those of a factor that divides the cells in the same way.
            original = factor if factor in table.nested else seen.setdefault(first_cells[codes].tobytes(), factor)
            if original == factor:
                self.factors.append(factor)
            else:
                self.named.setdefault((original,), []).append((factor,))

    def _find_sets(self, words: dict[int, int]) -> None:
        first: dict[int, Term] = {0: ()} | {word: (factor,) for factor, word in words.items()}
        for terms in interactions_by_order(list(words)):
            for term in terms:
                representative = first.setdefault(reduce(xor, (words[factor] for factor in term)), term)
                if representative != term:
                    self._representatives[term] = representative
                    named = self.named.setdefault(representative, [])
                    if len(term) == 2 or len(named) < MAX_ALIASES:
                        named.append(term)


def _words(table: CellTable, factors: Sequence[int]) -> tuple[dict[int, int], int]:
    """Returns each factor as a bit mask of the base factors whose product it is, and the number of base factors.

    Multiplying columns of signs is the exclusive or of their bits, so this is Gaussian elimination over GF(2).
    """
    base: list[int] = []
    words = {}
    for factor in factors:
        codes = table.codes[:, factor]
        rest, word = int.from_bytes(np.packbits(codes != codes[0]).tobytes()), 0
        for bit, column in enumerate(base):
            if rest ^ column < rest:
                rest, word = rest ^ column, word | 1 << bit
        if rest:
            word |= 1 << len(base)
            base.append(rest)
        words[factor] = word
    return words, len(base)
