"""The dynamic trees of a history: one model of the objective, and one of the probability of an infeasible trial."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.base import History
from adaptor.search.space import Space
from adaptor.search.strategies.active.pool import features
from adaptor.search.training_data import search_cells
from adaptor.stats.anova.model import Cell
from adaptor.stats.trees import BernoulliLeaves, Forest, NormalLeaves
from adaptor.stats.trees.leaves import Leaves
from adaptor.study import Study

MIN_POINTS = 8
"""A model needs at least this many measured configurations."""
MAX_KNOWLEDGE = 2000
LARGE_DATA = 1024
"""From this many points on, half of the repetitions are run, to keep a restart quick."""


def checkpoint(count: int) -> int:
    """How many points are learnt together at the start: the count, rounded down to its three leading bits."""
    dropped_bits = max(count.bit_length() - 3, 0)
    return count >> dropped_bits << dropped_bits


class ForestCache:
    """Updates a forest incrementally. The result is the same whether the points come at once or over many calls.

    Resampling soon fixes a tree's first splits, so the forest is rebuilt whenever `checkpoint` rises.
    """

    def __init__(self, leaves: Leaves, repetitions: int, particles: int, seed: int) -> None:
        self._leaves, self._repetitions, self._particles, self._seed = leaves, repetitions, particles, seed
        self._forest: Forest | None = None

    def fitted(self, rows: Floats, values: Floats) -> Forest:
        """A forest trained on these points. It is a copy, which the caller may change."""
        forest, first = self._forest, checkpoint(len(values))
        self._forest = None
        if forest is None or not _can_extend(forest, rows, values):
            repetitions = self._repetitions if first < LARGE_DATA else -(-self._repetitions // 2)
            random = np.random.default_rng([self._seed, first])
            forest = Forest(self._leaves, rows.shape[1], repetitions, self._particles, random)
            forest.learn(rows[:first], values[:first])
        for at in range(len(forest.values), len(values)):
            forest.learn(rows[at : at + 1], values[at : at + 1])
        self._forest = forest
        return forest.copy()


def _can_extend(forest: Forest, rows: Floats, values: Floats) -> bool:
    count = len(forest.values)
    same = np.array_equal(forest.rows, rows[:count]) and np.array_equal(forest.values, values[:count])
    return same and checkpoint(count) == checkpoint(len(values))


@dataclass(frozen=True, slots=True)
class TreeSurface:
    space: Space
    forest: Forest
    """The model of the standardised values."""
    centre: float
    scale: float
    is_log: bool

    def predict(self, configurations: Sequence[Configuration]) -> tuple[Floats, Floats]:
        mean, variance = self.forest.predict(features(self.space, configurations))
        value, deviation = self.centre + self.scale * mean, self.scale * np.sqrt(variance)
        return (np.exp(value), np.exp(value) * deviation) if self.is_log else (value, deviation)


class TreeModels:
    def __init__(self, study: Study, space: Space) -> None:
        self._study, self._space = study, space
        search = study.search
        self._objective = ForestCache(NormalLeaves(), search.repetitions, search.particles, study.seed)
        self._infeasibility = ForestCache(BernoulliLeaves(), search.repetitions, -(-search.particles // 4), study.seed)

    def surface(self, history: History) -> TreeSurface | None:
        cells = [cell for cell in self._cells(history) if cell.summary.count]
        if len(cells) < MIN_POINTS:
            return None
        values = np.array([cell.summary.mean for cell in cells])
        # On the metric's own scale, its few worst values would dominate the trees.
        is_log = self._study.objective.transform == "none" and bool((values > 0).all())
        values = np.log(values) if is_log else values
        first = values[: checkpoint(len(values))]
        centre = float(first.mean())
        scale = float((first if np.ptp(first) else values).std()) + 1e-12 * abs(centre) or 1e-12
        rows = features(self._space, [cell.configuration for cell in cells])
        return TreeSurface(self._space, self._objective.fitted(rows, (values - centre) / scale), centre, scale, is_log)

    def feasibility(self, history: History, rows: Floats) -> Floats:
        """The probability at each row that a trial gives a value and stays within the guardrails."""
        cells = self._cells(history)
        infeasible = np.array([cell.harmful or not cell.summary.count for cell in cells], dtype=float)
        if not infeasible.any():
            return np.ones(len(rows))
        forest = self._infeasibility.fitted(features(self._space, [cell.configuration for cell in cells]), infeasible)
        return 1 - forest.predict(rows)[0]

    def _cells(self, history: History) -> list[Cell]:
        cells = history.known_here()
        if len(cells) > MAX_KNOWLEDGE:
            order = np.random.default_rng(self._study.seed).permutation(len(cells))
            cells = [cells[at] for at in order[:MAX_KNOWLEDGE]]
        return cells + search_cells(history)
