"""Chooses the terms of the model: all main effects, then interactions as far as the data allow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations, groupby

from adaptor.stats.anova.aliases import Aliases, interactions_by_order
from adaptor.stats.anova.cell_table import CellTable, Term, column_budget
from adaptor.stats.anova.span import ModelSpan
from adaptor.stats.anova.type_two import TypeTwoTests


def error_df_needed(count: int) -> int:
    """The minimum residual degrees of freedom. A small experiment needs fewer, or it could show no interaction."""
    return min(5, math.ceil(count / 8))


class TermSelection:
    """The terms in the model, the space that they span, and the reasons why other terms were left out."""

    def __init__(self, table: CellTable, max_order: int | None = None) -> None:
        self.table = table
        self.aliases = Aliases(table)
        self.terms: list[Term] = [(factor,) for factor in self.aliases.factors]
        self.span = ModelSpan.of_mean(table).extended(self.terms)
        tests = TypeTwoTests(self.span)
        self.untestable = [term for term in self.terms if not tests.df(term)]
        """Main effects that the other main effects explain in full."""
        self.empty: list[Term] = []
        """Interactions that empty cells leave with no degree of freedom."""
        self.absorbed: dict[Term, Term] = {}
        """Interactions that lie within the span of one admitted term, each with that term."""
        self.inseparable: list[Term] = []
        self.lacks_error_df = False
        self.over_budget = False
        self._columns_left = column_budget(len(table)) - 1 - sum(map(table.width, self.terms))
        self._admit_interactions(max_order)

    def aliases_of(self, term: Term) -> list[Term]:
        absorbed = [alias for alias, host in self.absorbed.items() if host == term]
        return sorted(self.aliases.named.get(term, []) + absorbed, key=lambda alias: (len(alias), alias))

    def _admit_interactions(self, max_order: int | None) -> None:
        representative, width = self.aliases.representative, self.table.width
        order = 1
        for terms in interactions_by_order(self.aliases.factors):
            if self.span.rank == len(self.table) or order == max_order:
                return
            order += 1
            present = {(), *self.terms}
            eligible = [
                term
                for term in terms
                if all(representative(margin) in present for margin in combinations(term, order - 1))
                and self.table.is_crossed(term)
            ]
            if not eligible:
                return
            # Interactions of equal order and width enter together, so the order of the factors favours none.
            candidates = sorted((term for term in eligible if representative(term) == term), key=width)
            for _, tier in groupby(candidates, key=width):
                if not self._admit(list(tier)):
                    break
        self.over_budget |= order < len(self.aliases.factors) and self.span.rank < len(self.table)

    def _admit(self, tier: list[Term]) -> bool:
        """Admits the tier's separable terms. Returns False if neither this tier nor any wider one fits."""
        columns = sum(map(self.table.width, tier))
        if columns > self._columns_left:
            self.over_budget = True
            return False
        # Rejected columns count too, because the budget limits the computation.
        self._columns_left -= columns

        span = self.span.extended(tier)
        redundant = self._redundant(span, tier)
        span = span.without(redundant)
        admitted = [term for term in tier if term not in redundant]
        confounded = self._confounded(span, admitted)
        if confounded:
            admitted = [term for term in admitted if term not in confounded]
            span = self.span.extended(admitted)
        if admitted and self.table.count - span.rank < error_df_needed(self.table.count):
            self.lacks_error_df = True
            return False

        self.span = span
        self.terms += admitted
        self.inseparable += sorted(confounded)
        for term, repeats in redundant.items():
            if not repeats:
                self.empty.append(term)
            elif len(repeats) == 1 and not repeats & confounded:
                self.absorbed[term] = min(repeats)
            else:
                self.inseparable.append(term)
        return True

    def _redundant(self, span: ModelSpan, tier: Sequence[Term]) -> dict[Term, set[Term]]:
        """Returns the terms that add no rank, each with the terms that it depends on.

        A term that depends on several terms, including one of this tier, is not returned: dropping it would credit its
        effect to that term.
        """
        owners, peers = set(span.owners), set(tier)
        repeated: dict[Term, set[Term]] = {term: set() for term in tier if term not in owners}
        for overlap in span.overlaps:
            if overlap.owner in repeated:
                repeated[overlap.owner] |= overlap.repeats
        return {term: hosts for term, hosts in repeated.items() if len(hosts) <= 1 or not hosts & peers}

    def _confounded(self, span: ModelSpan, tier: Sequence[Term]) -> set[Term]:
        """Returns the tier's overlapping terms, if they would leave any term with no degree of freedom to test."""
        new = span.overlaps[len(self.span.overlaps) :]
        if not new:
            return set()
        at_risk = {term for overlap in span.overlaps for term in (overlap.owner, *overlap.repeats)}
        tests = TypeTwoTests(span)
        if all(tests.df(term) for term in at_risk.difference(self.untestable)):
            return set()
        return {term for overlap in new for term in (overlap.owner, *overlap.repeats)}.intersection(tier)
