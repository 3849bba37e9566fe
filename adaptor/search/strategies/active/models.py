"""The trees that a history gives: one model of the objective, and one of the chance that a trial goes wrong."""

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

FEWEST = 8
"""Measured configurations, for a model."""
MOST_KNOWLEDGE = 2000
MANY = 1024
"""From this many points on, half of the repetitions are run, to keep a restart quick."""


def settled(count: int) -> int:
    """How many of the points are learnt together: the count, cut to its three leading bits."""
    spare = max(count.bit_length() - 3, 0)
    return count >> spare << spare


class Learner:
    """Keeps a forest up to date. It is the same forest whether the points came at once or over many calls.

    Resampling soon fixes a tree's first splits, so the forest starts over whenever `settled` rises.
    """

    def __init__(self, leaves: Leaves, repetitions: int, particles: int, seed: int) -> None:
        self._leaves, self._repetitions, self._particles, self._seed = leaves, repetitions, particles, seed
        self._forest: Forest | None = None

    def of(self, rows: Floats, values: Floats) -> Forest:
        """The caller's own copy."""
        forest, first = self._forest, settled(len(values))
        self._forest = None
        if forest is None or not _leads_to(forest, rows, values):
            repetitions = self._repetitions if first < MANY else -(-self._repetitions // 2)
            random = np.random.default_rng([self._seed, first])
            forest = Forest(self._leaves, rows.shape[1], repetitions, self._particles, random)
            forest.learn(rows[:first], values[:first])
        for at in range(len(forest.values), len(values)):
            forest.learn(rows[at : at + 1], values[at : at + 1])
        self._forest = forest
        return forest.copy()


def _leads_to(forest: Forest, rows: Floats, values: Floats) -> bool:
    count = len(forest.values)
    same = np.array_equal(forest.rows, rows[:count]) and np.array_equal(forest.values, values[:count])
    return same and settled(count) == settled(len(values))


@dataclass(frozen=True, slots=True)
class TreeSurface:
    space: Space
    forest: Forest
    """Of the standardised values."""
    centre: float
    scale: float
    logged: bool

    def predict(self, configurations: Sequence[Configuration]) -> tuple[Floats, Floats]:
        mean, variance = self.forest.predict(features(self.space, configurations))
        value, deviation = self.centre + self.scale * mean, self.scale * np.sqrt(variance)
        return (np.exp(value), np.exp(value) * deviation) if self.logged else (value, deviation)


class Models:
    def __init__(self, study: Study, space: Space) -> None:
        self._study, self._space = study, space
        search = study.search
        self._objective = Learner(NormalLeaves(), search.repetitions, search.particles, study.seed)
        self._trouble = Learner(BernoulliLeaves(), search.repetitions, -(-search.particles // 4), study.seed)

    def surface(self, history: History) -> TreeSurface | None:
        cells = [cell for cell in self._cells(history) if cell.summary.count]
        if len(cells) < FEWEST:
            return None
        values = np.array([cell.summary.mean for cell in cells])
        # On a metric's own scale, its few worst values would be all that the trees see.
        logged = self._study.objective.transform == "none" and bool((values > 0).all())
        values = np.log(values) if logged else values
        first = values[: settled(len(values))]
        centre = float(first.mean())
        scale = float((first if np.ptp(first) else values).std()) + 1e-12 * abs(centre) or 1e-12
        rows = features(self._space, [cell.configuration for cell in cells])
        return TreeSurface(self._space, self._objective.of(rows, (values - centre) / scale), centre, scale, logged)

    def safety(self, history: History, rows: Floats) -> Floats:
        """The chance at each row that a trial gives a value and stays within the guardrails."""
        cells = self._cells(history)
        wrong = np.array([cell.harmful or not cell.summary.count for cell in cells], dtype=float)
        if not wrong.any():
            return np.ones(len(rows))
        forest = self._trouble.of(features(self._space, [cell.configuration for cell in cells]), wrong)
        return 1 - forest.predict(rows)[0]

    def _cells(self, history: History) -> list[Cell]:
        cells = history.known_here()
        if len(cells) > MOST_KNOWLEDGE:
            order = np.random.default_rng(self._study.seed).permutation(len(cells))
            cells = [cells[at] for at in order[:MOST_KNOWLEDGE]]
        return cells + search_cells(history)
