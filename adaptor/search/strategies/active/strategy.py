"""Random configurations until there is a model, then the batches that reduce its variance the most.

A batch comes from a subsample that is biased toward good configurations, greedily by ALC (active learning, Cohn).
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.base import History, Proposal, Strategy
from adaptor.search.space import Space
from adaptor.search.strategies.active.models import MIN_POINTS, TreeModels, TreeSurface
from adaptor.search.strategies.active.pool import CandidatePool, features
from adaptor.stats.ranks import midranks
from adaptor.stats.trees import Forest
from adaptor.stats.trees.particles import NodeIndices
from adaptor.study import Study
from adaptor.study.situations import hashable_key

DEFAULT_BUDGET = 200
SUBSAMPLE_SIZE = 100
OPTIMISM_SDS = 1.0
"""Predictions are improved by this many standard deviations, or a pessimistic error would never be corrected."""
POOL_FACTOR = 20
"""The pool is this many times as large as the subsample."""
FEASIBILITY_POWER = 6
"""A configuration is weighted by this power of the probability that its trial is feasible."""


class Active(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        super().__init__(study, space)
        self._pool, self._models = CandidatePool(space), TreeModels(study, space)
        search = study.search
        self._subsample = max(search.subsample or max(SUBSAMPLE_SIZE, 2 * search.batch), search.batch)
        self.budget = search.budget or DEFAULT_BUDGET

    def propose(self, history: History) -> list[Proposal]:
        count = min(self.study.search.batch, self.budget - len(history.asked))
        if count <= 0:
            return []
        random, excluded = history.random(self.study.seed), history.excluded()
        size = POOL_FACTOR * max(self._subsample, SUBSAMPLE_SIZE)
        # A configuration from the knowledge is measured again only when nothing else is left.
        known = {hashable_key(cell.configuration) for cell in history.known_here()}
        pool = self._pool.draw(size, excluded | known, random)
        pool = pool or self._pool.draw(size, excluded, random)
        batch = self._choose(history, pool, count, random) if pool else []
        if (best := self._best_known(history)) and hashable_key(best) not in excluded and best not in batch:
            batch = [best, *batch][:count]
        return [Proposal(configuration) for configuration in batch]

    def surface(self, history: History) -> TreeSurface | None:
        return self._models.surface(history)

    def _choose(
        self, history: History, pool: list[Configuration], count: int, random: np.random.Generator
    ) -> list[Configuration]:
        surface = self.surface(history)
        if surface is None and len(history.trials) < MIN_POINTS:
            return pool[:count]
        rows = features(self.space, pool)
        log_feasible = FEASIBILITY_POWER * np.log(self._models.feasibility(history, rows))
        if surface is None:
            return [pool[at] for at in weighted_sample(log_feasible, count, random)]

        # This forest is a copy, so the imputed values do not reach the cached one.
        forest = surface.forest
        mean, variance = forest.predict(rows)
        bounds = self.study.objective.sign * mean - OPTIMISM_SDS * np.sqrt(variance)
        log_weights = log_feasible - self.study.search.bias * (midranks(bounds) / len(bounds))
        subsample = weighted_sample(log_weights, self._subsample, random)
        impute(forest, features(self.space, history.pending))
        # A row cannot be drawn twice, so in a small pool the weights supply the bias that drawing could not.
        expected = np.maximum(len(subsample) * softmax(log_weights)[subsample], 1e-300)
        weights = expected / -np.expm1(-expected) if len(subsample) < len(pool) else expected
        chosen = most_informative(forest, rows[subsample], weights, np.exp(log_feasible[subsample]), count)
        return [pool[subsample[at]] for at in chosen]

    def _best_known(self, history: History) -> Configuration | None:
        """The knowledge's best configuration, for the first batch. Without a trial it could not be promoted."""
        cells = [cell for cell in history.known_here() if cell.summary.count and not cell.harmful]
        if not cells or history.asked or not self.study.promotion.enabled:
            return None
        best = min(cells, key=lambda cell: self.study.objective.sign * cell.summary.mean).configuration
        return best if self.space.can_try(best) and best != history.baseline else None


def weighted_sample(log_weights: Floats, count: int, random: np.random.Generator) -> NodeIndices:
    """Draws `count` indexes without replacement, by the Gumbel top-k trick."""
    return np.argsort(-(log_weights + random.gumbel(size=len(log_weights))), kind="stable")[:count]


def impute(forest: Forest, rows: Floats) -> None:
    """Trains the forest on its own predictions at these rows, as if they had been measured."""
    forest.learn(rows, forest.predict(rows)[0])


def most_informative(forest: Forest, rows: Floats, weights: Floats, discounts: Floats, count: int) -> list[int]:
    """Chooses `count` rows by ALC. Each choice is imputed into the forest before the next, so pass a copy.

    `weights` says how much the variance at each row matters, and `discounts` multiplies each row's score.
    """
    chosen: list[int] = []
    for _ in range(min(count, len(rows))):
        scores = forest.alc(rows, weights) * discounts
        scores[chosen] = -np.inf
        chosen.append(int(scores.argmax()))
        impute(forest, rows[chosen[-1:]])
    return chosen
