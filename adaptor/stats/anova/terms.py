"""Chooses the terms of the model: all main effects, then interactions as far as the data allow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations, groupby

from adaptor.stats.anova.aliases import Aliases, interactions_by_order
from adaptor.stats.anova.cell_table import CellTable, Term, column_budget
from adaptor.stats.anova.span import Span
from adaptor.stats.anova.type_two import TypeTwo


def error_df_needed(count: int) -> int:
    """Few for a small experiment, where demanding more would hide all its interactions."""
    return min(5, math.ceil(count / 8))


class Selection:
    """The terms admitted, their span, and why others were left out."""

    def __init__(self, table: CellTable) -> None:
        self.table = table
        self.aliases = Aliases(table)
        self.terms: list[Term] = [(factor,) for factor in self.aliases.factors]
        self.span = Span.of_mean(table).extended(self.terms)
        tests = TypeTwo(self.span)
        self.untestable = [term for term in self.terms if not tests.df(term)]
        """Main effects that the other main effects explain in full."""
        self.empty: list[Term] = []
        """Interactions that empty cells leave with no degree of freedom."""
        self.absorbed: dict[Term, Term] = {}
        """Interactions that lie within one admitted term."""
        self.inseparable: list[Term] = []
        self.short_of_error = False
        self.over_budget = False
        self._columns_left = column_budget(len(table)) - 1 - sum(map(table.width, self.terms))
        self._admit_interactions()

    def aliases_of(self, term: Term) -> list[Term]:
        absorbed = [alias for alias, host in self.absorbed.items() if host == term]
        return sorted(self.aliases.named.get(term, []) + absorbed, key=lambda alias: (len(alias), alias))

    def _admit_interactions(self) -> None:
        representative, width = self.aliases.representative, self.table.width
        order = 1
        for terms in interactions_by_order(self.aliases.factors):
            if self.span.rank == len(self.table):
                return
            order += 1
            present = {(), *self.terms}
            eligible = [
                term
                for term in terms
                if all(representative(margin) in present for margin in combinations(term, order - 1))
            ]
            if not eligible:
                return
            # Interactions of one order and width enter together, so the factors' order favours none.
            candidates = sorted((term for term in eligible if representative(term) == term), key=width)
            for _, tier in groupby(candidates, key=width):
                if not self._admit(list(tier)):
                    break
        self.over_budget |= order < len(self.aliases.factors) and self.span.rank < len(self.table)

    def _admit(self, tier: list[Term]) -> bool:
        """Admit what can be separated. False if there is no room for the tier, nor for any wider one."""
        columns = sum(map(self.table.width, tier))
        if columns > self._columns_left:
            self.over_budget = True
            return False
        # Columns that are tried and refused count too: the budget bounds the work.
        self._columns_left -= columns

        span = self.span.extended(tier)
        redundant = self._redundant(span, tier)
        span = span.without(redundant)
        admitted = [term for term in tier if term not in redundant]
        tangled = self._tangled(span, admitted)
        if tangled:
            admitted = [term for term in admitted if term not in tangled]
            span = self.span.extended(admitted)
        if admitted and self.table.count - span.rank < error_df_needed(self.table.count):
            self.short_of_error = True
            return False

        self.span = span
        self.terms += admitted
        self.inseparable += sorted(tangled)
        for term, repeats in redundant.items():
            if not repeats:
                self.empty.append(term)
            elif len(repeats) == 1 and not repeats & tangled:
                self.absorbed[term] = min(repeats)
            else:
                self.inseparable.append(term)
        return True

    def _redundant(self, span: Span, tier: Sequence[Term]) -> dict[Term, set[Term]]:
        """The terms that can go without leaving a rival to take their credit, and the terms each repeats."""
        owners, rivals = set(span.owners), set(tier)
        repeated: dict[Term, set[Term]] = {term: set() for term in tier if term not in owners}
        for overlap in span.overlaps:
            if overlap.owner in repeated:
                repeated[overlap.owner] |= overlap.repeats
        return {term: hosts for term, hosts in repeated.items() if len(hosts) <= 1 or not hosts & rivals}

    def _tangled(self, span: Span, tier: Sequence[Term]) -> set[Term]:
        """The tier's overlapping terms, if they would leave any term with nothing of its own to test."""
        new = span.overlaps[len(self.span.overlaps) :]
        if not new:
            return set()
        at_risk = {term for overlap in span.overlaps for term in (overlap.owner, *overlap.repeats)}
        tests = TypeTwo(span)
        if all(tests.df(term) for term in at_risk.difference(self.untestable)):
            return set()
        return {term for overlap in new for term in (overlap.owner, *overlap.repeats)}.intersection(tier)
