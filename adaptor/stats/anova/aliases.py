"""Effects whose columns are the same over the cells at hand, found without linear algebra."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from operator import xor

import numpy as np

from adaptor.stats.anova.cell_table import CellTable, Term

MAX_TERMS = 50_000
"""Orders are listed until they hold this many terms together."""
MAX_ALIASES = 15
"""Aliases of three or more factors are named until an effect has this many."""


def interactions_by_order(factors: Sequence[int]) -> Iterator[list[Term]]:
    listed = 0
    for order in range(2, len(factors) + 1):
        listed += math.comb(len(factors), order)
        if listed > MAX_TERMS:
            return
        yield list(combinations(factors, order))


class Aliases:
    """Alias sets, each stood for by its first term of the lowest order."""

    def __init__(self, table: CellTable) -> None:
        self.factors: list[int] = []
        """Those that vary, less any that only renames the levels of an earlier one."""
        self.named: dict[Term, list[Term]] = {}
        self._representatives: dict[Term, Term] = {}
        self._find_twins(table)

        two_level = [factor for factor in self.factors if len(table.levels[factor]) == 2]
        words, base_factors = _words(table, two_level)
        self.regular = two_level == self.factors and len(table) == 2**base_factors
        """Whether any two effects are either orthogonal or the same, counts aside."""
        if base_factors < len(two_level):
            self._find_sets(words)

    def representative(self, term: Term) -> Term:
        return self._representatives.get(term, term)

    def _find_twins(self, table: CellTable) -> None:
        seen: dict[bytes, int] = {}
        for factor, codes in enumerate(table.codes.T):
            first_cells = np.unique(codes, return_index=True)[1]
            if len(first_cells) == 1:
                continue
            twin = seen.setdefault(first_cells[codes].tobytes(), factor)
            if twin == factor:
                self.factors.append(factor)
            else:
                self.named.setdefault((twin,), []).append((factor,))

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
    """Each factor as a product of base factors, a bit for each, and the number of base factors.

    Multiplying columns of signs is the exclusive or of their bits, so this is elimination over GF(2).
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
