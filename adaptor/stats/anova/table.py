"""Factorial ANOVA with type II sums of squares, from the cells' summaries. docs/anova.md has the rules."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from adaptor.stats.anova.cell_table import CellTable, Key, Level, Term
from adaptor.stats.anova.level_means import level_means
from adaptor.stats.anova.notes import design_notes
from adaptor.stats.anova.terms import TermSelection
from adaptor.stats.anova.type_two import TypeTwoTests
from adaptor.stats.blas_threads import one_thread
from adaptor.stats.summary import Summary


@dataclass(frozen=True)
class Effect:
    """A main effect or an interaction. A statistic that the data leave undefined is None."""

    factors: tuple[str, ...]
    df: int
    sum_of_squares: float
    F: float | None
    p: float | None
    omega_squared: float | None
    aliases: tuple[tuple[str, ...], ...]
    """The effects that are aliased with this one, lowest order first."""


@dataclass(frozen=True)
class Anova:
    effects: tuple[Effect, ...]
    """Strongest first."""
    level_means: dict[str, tuple[tuple[Level, float], ...]]
    """Every factor's levels in ascending order, each with its mean adjusted for the other factors."""
    residual_df: int
    residual_squares: float
    count: int
    notes: tuple[str, ...]


def anova(factors: Sequence[str], cells: Mapping[Key, Summary]) -> Anova:
    """Rank the effects of `factors`. A key of `cells` holds one level for each factor, in the same order.

    A factor whose level is None in some cells is nested: its effect is estimated among the other cells.
    """
    filled = {key: cell for key, cell in cells.items() if cell.count}
    if not filled:
        return Anova((), {}, 0, 0.0, 0, ("There are no events to analyze.",))
    with one_thread():
        return _analyze(CellTable.of(factors, filled))


def _analyze(table: CellTable) -> Anova:
    means = level_means(table)
    selection = TermSelection(table)
    tests = TypeTwoTests(selection.span)
    residual_df = table.count - selection.span.rank
    residual_squares = _zero_if_rounding(table, table.within_squares + tests.lack_of_fit())
    total_squares = _zero_if_rounding(table, table.within_squares + table.between_squares)

    def effect(term: Term) -> Effect:
        names, aliases = table.names(term), tuple(map(table.names, selection.aliases_of(term)))
        if term in selection.untestable:
            return Effect(names, table.width(term), _one_way_squares(table, term), None, None, None, aliases)
        df, squares = tests.df(term), _zero_if_rounding(table, tests.sum_of_squares(term))
        if not (residual_df and total_squares):
            return Effect(names, df, squares, None, None, None, aliases)
        error = residual_squares / residual_df
        omega_squared = min(1.0, max(0.0, (squares - df * error) / (total_squares + error)))
        if not error:
            return Effect(names, df, squares, None, None, omega_squared, aliases)
        ratio = squares / df / error
        p = float(special.fdtrc(df, residual_df, ratio))
        return Effect(names, df, squares, ratio, p, omega_squared, aliases)

    effects = _ranked([effect(term) for term in selection.terms], residual_df)
    notes = list(design_notes(selection))
    if len(table) == 1:
        notes.append("There is only one cell, so there is nothing to compare.")
    elif not total_squares:
        notes.append("The response is constant, so no factor has an effect and nothing is tested.")
    elif not residual_df:
        notes.append("No degrees of freedom are left for the error. Effects are ranked by mean square.")
    elif not residual_squares:
        notes.append("The model fits with no error, so F is undefined. Effects are ranked by mean square.")
    return Anova(effects, means, residual_df, residual_squares, table.count, tuple(notes))


def _zero_if_rounding(table: CellTable, squares: float) -> float:
    """Returns 0 for a sum of squares within rounding error. Otherwise an exact fit would test rounding errors."""
    return squares if squares > table.rounding_squares else 0.0


def _one_way_squares(table: CellTable, term: Term) -> float:
    active = table.active(term)
    codes, counts, deviations = table.codes[active, term[0]], table.counts[active], table.deviations[active]
    if not active.all():
        deviations = deviations - np.average(deviations, weights=counts)
    sums = np.bincount(codes, counts * deviations)
    return _zero_if_rounding(table, float((sums**2 / np.bincount(codes, counts)).sum()))


def _ranked(effects: Sequence[Effect], residual_df: int) -> tuple[Effect, ...]:
    all_tested = all(effect.F is not None for effect in effects)

    def rank_key(effect: Effect) -> tuple[float, float]:
        significance = log_p(effect.F, effect.df, residual_df) if all_tested and effect.F else 0.0
        # Rounded so that equal effects keep their order, lowest first, on any machine.
        return float(f"{significance:.10g}"), -float(f"{effect.sum_of_squares / effect.df:.10g}")

    return tuple(sorted(effects, key=rank_key))


def log_p(ratio: float, df: int, residual_df: int) -> float:
    """The logarithm of the F test's p-value. It still orders effects whose p-value underflows to zero."""
    p = special.fdtrc(df, residual_df, ratio)
    if p > 1e-290:
        return math.log(p)
    # This far into the tail, the series of the incomplete beta function is almost geometric.
    a, b, odds = residual_df / 2, df / 2, ratio * df / residual_df
    first_term = b * math.log(odds) - (a + b) * math.log1p(odds) - math.log(a) - float(special.betaln(a, b))
    return first_term - math.log1p(-(a + b) / (a + 1) / (1 + odds))
