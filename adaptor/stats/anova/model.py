"""A situation's model: its ranked effects and best levels. With too little data it borrows from other situations."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.formatting import describe
from adaptor.stats.anova.attribution import Attribution
from adaptor.stats.anova.cell_table import CellKey
from adaptor.stats.anova.table import Effect, anova
from adaptor.stats.summary import Summary

_BLOCK = "\0situation"


@dataclass(frozen=True, slots=True)
class Cell:
    """The measurements of one configuration in one situation, after the objective's transform."""

    situation: Situation
    configuration: Configuration
    summary: Summary
    harmful: bool = False
    """Whether the configuration broke a guardrail or failed in this situation."""
    costs: dict[str, Summary] = field(default_factory=dict)
    """The summary of each guardrail's metric, by the guardrail's label."""
    adaptive: bool = False
    """Whether earlier results decided that it was measured. Such a cell is not used in a reported test."""


@dataclass(frozen=True, slots=True)
class Model:
    situation: Situation
    effects: tuple[Effect, ...]
    defaults: Configuration
    complete: bool
    """Whether every main effect is estimable."""
    events: int
    borrowed: tuple[Situation, ...]
    """The other situations whose data were used. If there are any, the first note says so."""
    notes: tuple[str, ...]
    matters: tuple[str, ...] | None = None
    """The parameters that a search has shown to matter. None for a trace, and in the journals of earlier releases."""
    attribution: Attribution | None = None
    """It is added when a search ends."""

    @property
    def is_tested(self) -> bool:
        return any(effect.p is not None for effect in self.effects)

    @property
    def has_effect_sizes(self) -> bool:
        """Data without noise have these, though nothing can be tested."""
        return any(effect.omega_squared is not None for effect in self.effects)

    def without_tests(self, note: str) -> Model:
        """The same ranking, with no claim that any effect is significant."""
        effects = tuple(effect.untested() for effect in self.effects)
        return replace(self, effects=effects, notes=(*self.notes, note), matters=None, attribution=None)


def fit_model(
    situation: Situation,
    cells: Sequence[Cell],
    factors: Sequence[str],
    sign: int,
    distance: Callable[[Situation, Situation], float],
    as_runs: bool = False,
    max_order: int | None = None,
) -> Model:
    """Fits the situation's cells, adding those of the nearest situations until every main effect is estimable.

    `sign` is 1 to minimize and -1 to maximize. `distance` is below 1 between similar situations. A factor that a
    cell's configuration lacks is inactive in that cell. With `as_runs`, each cell is one of `anova`'s runs.
    """
    used = [cell for cell in cells if cell.situation == situation]
    varied = varied_in(cells, factors)
    others = [(distance(situation, cell.situation), cell) for cell in cells if cell.situation != situation]
    others.sort(key=lambda pair: pair[0])
    lenders: list[Situation] = []
    for _, equidistant in groupby(others, key=lambda pair: min(pair[0], 1.0)):
        if _is_estimable(used, varied):
            break
        for _, cell in equidistant:
            used.append(cell)
            if cell.situation not in lenders:
                lenders.append(cell.situation)
    runs = [cell.summary for cell in used] if as_runs else []
    result = anova(
        factors, _by_levels(_without_block_effects(used, factors) if lenders else used, factors), runs, max_order
    )
    notes = list(result.notes)
    if lenders:
        similar = all(distance(situation, lender) < 1 for lender in lenders)
        names = "; ".join(describe(lender) or "an unnamed one" for lender in lenders[:5])
        source = "the most similar situations" if similar else "all other situations"
        more = f"; and {len(lenders) - 5} more" if len(lenders) > 5 else ""
        notes.insert(0, f"This situation has too little data, so the model borrows from {source}: {names}{more}.")
    defaults = {
        name: min(means, key=lambda pair: sign * pair[1])[0]
        for name, means in result.level_means.items()
        if len(means) > 1
    }
    complete = _is_estimable(used, varied)
    return Model(situation, result.effects, defaults, complete, result.count, tuple(lenders), tuple(notes))


def varied_in(cells: Sequence[Cell], factors: Sequence[str]) -> list[str]:
    return [name for name in factors if _level_count(cells, name) > 1]


def _level_count(cells: Sequence[Cell], factor: str) -> int:
    return len({cell.configuration.get(factor) for cell in cells} - {None})


def _is_estimable(cells: Sequence[Cell], varied: Sequence[str]) -> bool:
    keys = {tuple(map(cell.configuration.get, varied)) for cell in cells}
    levels, distinct = [len(set(column) - {None}) for column in zip(*keys, strict=True)], len(keys)
    return bool(cells) and all(count > 1 for count in levels) and distinct > sum(levels) - len(levels)


def _by_levels(cells: Iterable[Cell], factors: Sequence[str]) -> dict[CellKey, Summary]:
    merged: dict[CellKey, Summary] = defaultdict(Summary)
    for cell in cells:
        merged[tuple(map(cell.configuration.get, factors))] += cell.summary
    return merged


def _without_block_effects(cells: Sequence[Cell], factors: Sequence[str]) -> list[Cell]:
    """Subtracts each situation's block effect, since a difference between situations says nothing about a parameter."""
    blocked = [replace(cell, configuration={**cell.configuration, _BLOCK: describe(cell.situation)}) for cell in cells]
    names = [*factors, _BLOCK]
    offsets = dict(anova(names, _by_levels(blocked, names)).level_means.get(_BLOCK, ()))
    means = (cell.summary.mean - offsets.get(cell.configuration[_BLOCK], 0.0) for cell in blocked)
    return [replace(cell, summary=replace(cell.summary, mean=mean)) for cell, mean in zip(blocked, means, strict=True)]
