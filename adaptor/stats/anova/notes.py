"""Says in plain sentences how a model departs from the full factorial one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

from adaptor.stats.anova.cell_table import CellTable, Term, column_budget
from adaptor.stats.anova.terms import TermSelection

_MAX_LISTED = 6


def design_notes(selection: TermSelection) -> Iterator[str]:
    yield from _main_effect_notes(selection)
    yield from _alias_notes(selection)
    yield from _pooling_notes(selection)


def _main_effect_notes(selection: TermSelection) -> Iterator[str]:
    table = selection.table
    if constant := [(factor,) for factor, levels in enumerate(table.levels) if len(levels) == 1]:
        yield f"Left out for having only one level: {_listed(table, constant)}."
    if never := [(factor,) for factor, levels in enumerate(table.levels) if not levels]:
        yield f"Left out for never being active: {_listed(table, never)}."
    if nested := [term for term in selection.terms if len(term) == 1 and term[0] in table.nested]:
        yield f"Conditional, so estimated only where active: {_listed(table, nested)}."
    needed = 1 + sum(table.width((factor,)) for factor in range(len(table.factors)))
    if len(table) < needed:
        yield (
            f"Too few configurations were measured to tell the parameters' effects apart: {len(table):,}, where that "
            f"takes at least {needed:,}."
        )
    if selection.untestable:
        yield (
            f"Confounded with the other main effects, so not tested: {_listed(table, selection.untestable)}. "
            "Their sums of squares ignore the other factors, and all effects are ranked by mean square."
        )


def _alias_notes(selection: TermSelection) -> Iterator[str]:
    table, aliases = selection.table, selection.aliases
    possible = math.prod(len(levels) for levels in table.levels)
    if not table.nested:
        if len(table) == possible:
            return
        total = f"{possible:,}" if possible < 10**9 else "more than a billion"
        yield f"The data hold {len(table):,} of {total} combinations of levels."
    if selection.absorbed or any(term in aliases.named for term in selection.terms):
        yield "Some effects cannot be told apart. Only one of each such set is listed, and it stands for them all."
    if constant := aliases.named.get(()):
        yield f"The same in every cell, so aliased with the mean: {_listed(table, constant)}."
    if selection.absorbed:
        pairs = [f"{_name(table, term)} with {_name(table, host)}" for term, host in selection.absorbed.items()]
        yield f"Confounded: {_shortened(pairs)}."
    if selection.empty:
        yield f"Too many cells are empty to estimate {_listed(table, selection.empty)}."
    if selection.inseparable:
        yield f"Left out for being confounded with other terms: {_listed(table, selection.inseparable)}."
    shared = {term for overlap in selection.span.overlaps for term in (overlap.owner, *overlap.repeats)}
    if partial := [term for term in selection.terms if term in shared and term not in selection.untestable]:
        yield f"Partly confounded, so tested only on what each adds to the rest: {_listed(table, partial)}."
    pairs_known = sum(len(term) == 2 for term in (*selection.terms, *selection.empty))
    if not aliases.regular and pairs_known < sum(map(table.is_crossed, combinations(aliases.factors, 2))):
        yield "The reported effects may be partly aliased with two-factor interactions that were left out."


def _pooling_notes(selection: TermSelection) -> Iterator[str]:
    table = selection.table
    pooled_df = len(table) - selection.span.rank
    if not pooled_df:
        return
    order = max(map(len, selection.terms))
    admitted = sum(len(term) == order for term in selection.terms)
    possible = math.comb(len(selection.aliases.factors), order)
    if order == 1:
        pooled = "All interactions are"
    elif admitted == possible:
        pooled = f"Interactions of more than {order} factors are"
    else:
        pooled = f"The model ends with {admitted:,} of {possible:,} interactions of {order} factors. The rest are"
    degrees = "1 degree" if pooled_df == 1 else f"{pooled_df:,} degrees"
    yield f"{pooled} pooled into the error, which gains {degrees} of freedom."
    if selection.lacks_error_df:
        yield "Too few cells have repeated events to test more interactions."
    if selection.over_budget:
        yield f"More interactions would pass the budget of {column_budget(len(table)):,} columns."


def _name(table: CellTable, term: Term) -> str:
    return ":".join(table.names(term))


def _listed(table: CellTable, terms: Sequence[Term]) -> str:
    return _shortened([_name(table, term) for term in terms])


def _shortened(names: Sequence[str]) -> str:
    rest = f" and {len(names) - _MAX_LISTED:,} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(names[:_MAX_LISTED]) + rest
