"""The strategy: random configurations until there is a model, then batches that should teach it the most."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from adaptor.core.configuration import Configuration
from adaptor.search.base import History, Proposal, Strategy
from adaptor.search.space import Space
from adaptor.search.strategies.active.batches import CAUTION, impute, most_informative, weighted_sample
from adaptor.search.strategies.active.models import FEWEST, Models, TreeSurface
from adaptor.search.strategies.active.pool import CandidatePool, features
from adaptor.stats.ranks import midranks
from adaptor.study import Study
from adaptor.study.situations import key_of

DEFAULT_BUDGET = 200
SUBSAMPLE = 100
OPTIMISM = 1.0
"""Standard deviations in a configuration's favour: a good one that is taken for poor would never be corrected."""
POOL = 20
"""Configurations that are predicted for each one of the subsample."""


class Active(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        super().__init__(study, space)
        self._pool, self._models = CandidatePool(space), Models(study, space)
        search = study.search
        self._subsample = max(search.subsample or max(SUBSAMPLE, 2 * search.batch), search.batch)
        self.budget = search.budget or DEFAULT_BUDGET

    def propose(self, history: History) -> list[Proposal]:
        count = min(self.study.search.batch, self.budget - len(history.asked))
        if count <= 0:
            return []
        random, spent = history.random(self.study.seed), history.spent()
        size = POOL * max(self._subsample, SUBSAMPLE)
        # What the knowledge holds is measured again only when nothing else is left.
        pool = self._pool.draw(size, spent | {key_of(cell.configuration) for cell in history.known_here()}, random)
        pool = pool or self._pool.draw(size, spent, random)
        batch = self._choose(history, pool, count, random) if pool else []
        if (best := self._best_known(history)) and key_of(best) not in spent and best not in batch:
            batch = [best, *batch][:count]
        return [Proposal(configuration) for configuration in batch]

    def surface(self, history: History) -> TreeSurface | None:
        return self._models.surface(history)

    def _choose(
        self, history: History, pool: list[Configuration], count: int, random: np.random.Generator
    ) -> list[Configuration]:
        surface = self.surface(history)
        if surface is None and len(history.trials) < FEWEST:
            return pool[:count]
        rows = features(self.space, pool)
        caution = CAUTION * np.log(self._models.safety(history, rows))
        if surface is None:
            return [pool[at] for at in weighted_sample(caution, count, random)]

        # This forest is a copy, and dropping it unlearns all that is imputed.
        forest = surface.forest
        mean, variance = forest.predict(rows)
        hopes = self.study.objective.sign * mean - OPTIMISM * np.sqrt(variance)
        appeal = caution - self.study.search.bias * (midranks(hopes) / len(hopes))
        subsample = weighted_sample(appeal, self._subsample, random)
        impute(forest, features(self.space, history.pending))
        # A row cannot be drawn twice, so in a small pool the weights supply the bias that drawing could not.
        due = np.maximum(len(subsample) * softmax(appeal)[subsample], 1e-300)
        weights = due / -np.expm1(-due) if len(subsample) < len(pool) else due
        chosen = most_informative(forest, rows[subsample], weights, np.exp(caution[subsample]), count)
        return [pool[subsample[at]] for at in chosen]

    def _best_known(self, history: History) -> Configuration | None:
        """Only a trial can be promoted, so the knowledge's best gets one."""
        cells = [cell for cell in history.known_here() if cell.summary.count and not cell.harmful]
        if not cells or history.asked or not self.study.promotion.enabled:
            return None
        best = min(cells, key=lambda cell: self.study.objective.sign * cell.summary.mean).configuration
        return best if self.space.can_try(best) and best != history.baseline else None
