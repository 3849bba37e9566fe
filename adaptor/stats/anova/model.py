"""A situation's model: its ranked effects and default values, borrowed where it has too little data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

from adaptor.core.configuration import Configuration, Situation, Value
from adaptor.core.formatting import describe
from adaptor.stats.anova.table import Effect, anova
from adaptor.stats.summary import Summary

_BLOCK = "\0situation"


@dataclass(frozen=True, slots=True)
class Cell:
    """All that was measured of one configuration in one situation, on the tested scale."""

    situation: Situation
    configuration: Configuration
    summary: Summary
    harmful: bool = False
    """It broke a guardrail or failed there."""
    costs: dict[str, Summary] = field(default_factory=dict)
    """What each guardrail read, by its label."""


@dataclass(frozen=True, slots=True)
class Model:
    situation: Situation
    effects: tuple[Effect, ...]
    defaults: Configuration
    complete: bool
    """Whether the data can tell all the main effects apart."""
    events: int
    borrowed: tuple[Situation, ...]
    """The situations that lent their data. The first note then says so."""
    notes: tuple[str, ...]

    def without_tests(self, note: str) -> Model:
        """The same ranking, with no claim that any effect is significant."""
        effects = tuple(replace(effect, F=None, p=None, omega_squared=None) for effect in self.effects)
        return replace(self, effects=effects, notes=(*self.notes, note))


def fit_model(
    situation: Situation,
    cells: Sequence[Cell],
    factors: Sequence[str],
    sign: int,
    distance: Callable[[Situation, Situation], float],
) -> Model:
    """`distance` is below 1 between situations that are similar."""
    used = [cell for cell in cells if cell.situation == situation]
    varied = varied_in(cells, factors)
    others = sorted(
        ((distance(situation, cell.situation), cell) for cell in cells if cell.situation != situation),
        key=lambda pair: pair[0],
    )
    lenders: list[Situation] = []
    for _, ring in groupby(others, key=lambda pair: min(pair[0], 1.0)):
        if _is_enough(used, varied):
            break
        for _, cell in ring:
            used.append(cell)
            if cell.situation not in lenders:
                lenders.append(cell.situation)
    result = anova(factors, _by_levels(_without_offsets(used, factors) if lenders else used, factors))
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
    complete = _is_enough(used, varied)
    return Model(situation, result.effects, defaults, complete, result.count, tuple(lenders), tuple(notes))


def varied_in(cells: Sequence[Cell], factors: Sequence[str]) -> list[str]:
    return [name for name in factors if len({cell.configuration[name] for cell in cells}) > 1]


def _is_enough(cells: Sequence[Cell], varied: Sequence[str]) -> bool:
    levels = [len({cell.configuration[name] for cell in cells}) for name in varied]
    distinct = len(_by_levels(cells, varied))
    return bool(cells) and all(count > 1 for count in levels) and distinct > sum(levels) - len(levels)


def _by_levels(cells: Iterable[Cell], factors: Sequence[str]) -> dict[tuple[Value, ...], Summary]:
    merged: dict[tuple[Value, ...], Summary] = defaultdict(Summary)
    for cell in cells:
        merged[tuple(cell.configuration[name] for name in factors)] += cell.summary
    return merged


def _without_offsets(cells: Sequence[Cell], factors: Sequence[str]) -> list[Cell]:
    """Situations are blocks: that one is slower than another says nothing about a parameter."""
    blocked = [replace(cell, configuration={**cell.configuration, _BLOCK: describe(cell.situation)}) for cell in cells]
    names = [*factors, _BLOCK]
    offsets = dict(anova(names, _by_levels(blocked, names)).level_means.get(_BLOCK, ()))
    return [
        replace(cell, summary=replace(cell.summary, mean=cell.summary.mean - offset))
        for cell in blocked
        for offset in [offsets.get(cell.configuration[_BLOCK], 0.0)]
    ]
