"""Factorial ANOVA with type II sums of squares, from the cells' summaries. docs/anova.md has the rules."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from adaptor.stats.anova.cell_table import CellTable, Key, Level, Term
from adaptor.stats.anova.level_means import level_means
from adaptor.stats.anova.notes import design_notes
from adaptor.stats.anova.terms import TermSelection
from adaptor.stats.anova.type_two import TypeTwoTests
from adaptor.stats.blas_threads import one_thread
from adaptor.stats.summary import Summary

ALPHA = 0.05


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
    adjusted_p: float | None = None
    """`p` after Holm's correction for all the tests of its model."""

    @property
    def is_significant(self) -> bool:
        # The journals of earlier releases have no adjusted p-values.
        p = self.p if self.adjusted_p is None else self.adjusted_p
        return p is not None and p <= ALPHA

    def untested(self) -> Effect:
        return replace(self, F=None, p=None, omega_squared=None, adjusted_p=None)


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


def anova(
    factors: Sequence[str], cells: Mapping[Key, Summary], runs: Sequence[Summary] = (), max_order: int | None = None
) -> Anova:
    """Rank the effects of `factors`. A key of `cells` holds one level for each factor, in the same order.

    A factor whose level is None in some cells is nested: its effect is estimated among the other cells.
    `runs` has the same events as `cells`, divided by the trial that measured them. With it, the tests allow for trials
    that differ by more than their events explain, and an effect with a main effect as its alias is not tested.
    `max_order` leaves out the interactions of more factors than that.
    """
    filled = {key: cell for key, cell in cells.items() if cell.count}
    if not filled:
        return Anova((), {}, 0, 0.0, 0, ("There are no events to analyze.",))
    with one_thread():
        return _analyze(CellTable.of(factors, filled), [run for run in runs if run.count], max_order)


def _analyze(table: CellTable, runs: Sequence[Summary], max_order: int | None) -> Anova:
    means = level_means(table)
    selection = TermSelection(table, max_order)
    tests = TypeTwoTests(selection.span)
    residual_df = table.count - selection.span.rank
    residual_squares = _zero_if_rounding(table, table.within_squares + tests.lack_of_fit())
    total_squares = _zero_if_rounding(table, table.within_squares + table.between_squares)
    error, error_df = _error(residual_squares, residual_df, runs, selection.span.rank)

    def effect(term: Term) -> Effect:
        names, aliases = table.names(term), tuple(map(table.names, selection.aliases_of(term)))
        if term in selection.untestable:
            return Effect(names, table.width(term), _one_way_squares(table, term), None, None, None, aliases)
        df, squares = tests.df(term), _zero_if_rounding(table, tests.sum_of_squares(term))
        if not (residual_df and total_squares) or (runs and any(len(alias) == 1 for alias in aliases)):
            return Effect(names, df, squares, None, None, None, aliases)
        omega_squared = min(1.0, max(0.0, (squares - df * error) / (total_squares + error)))
        if not error:
            return Effect(names, df, squares, None, None, omega_squared, aliases)
        ratio = squares / df / error
        p = float(special.fdtrc(df, error_df, ratio))
        return Effect(names, df, squares, ratio, p, omega_squared, aliases)

    effects = _ranked(_with_holm([effect(term) for term in selection.terms]), error_df)
    notes = list(design_notes(selection))
    if error_df != residual_df:
        notes.append("Trials differ by more than the model and their events explain, so trials are the unit of error.")
    if len(table) == 1:
        notes.append("There is only one cell, so there is nothing to compare.")
    elif not total_squares:
        notes.append("The response is constant, so no factor has an effect and nothing is tested.")
    elif not residual_df:
        notes.append("No degrees of freedom are left for the error. Effects are ranked by mean square.")
    elif not residual_squares:
        notes.append("The model fits with no error, so F is undefined. Effects are ranked by mean square.")
    return Anova(effects, means, residual_df, residual_squares, table.count, tuple(notes))


def _error(squares: float, df: int, runs: Sequence[Summary], rank: int) -> tuple[float, int]:
    """The mean square that effects are tested against, and its degrees of freedom, given those of the residual."""
    pooled, between_df = squares / df if df else 0.0, len(runs) - rank
    if not (squares and 0 < between_df < df):
        return pooled, df
    within = min(sum(run.squares for run in runs), squares)
    between, within = (squares - within) / between_df, within / (df - between_df)
    # With lack of fit, a trial's events share its error, and are no replications of its configuration.
    if not within or special.fdtrc(between_df, df - between_df, between / within) <= ALPHA:
        return between, between_df
    return max(pooled, between), df


def _with_holm(effects: Sequence[Effect]) -> list[Effect]:
    tested = sorted((effect.p, place) for place, effect in enumerate(effects) if effect.p is not None)
    adjusted, highest = list(effects), 0.0
    for rank, (p, place) in enumerate(tested):
        highest = max(highest, min(p * (len(tested) - rank), 1.0))
        adjusted[place] = replace(effects[place], adjusted_p=highest)
    return adjusted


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
