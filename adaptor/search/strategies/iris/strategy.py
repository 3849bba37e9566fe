"""First the points that a guess places, then the centroid of the simplex with the highest gain."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from adaptor.core.configuration import Configuration
from adaptor.errors import InputError
from adaptor.search.base import DEFAULT_BUDGET, History, Proposal, Strategy, Surface
from adaptor.search.gp.surrogate import Kriging
from adaptor.search.space import Space
from adaptor.search.strategies.iris.gain import ranked_by_gain
from adaptor.search.strategies.iris.guess import Guess, from_knowledge, from_study
from adaptor.search.strategies.iris.initial import default_count, initial_points
from adaptor.search.strategies.iris.projection import Projection
from adaptor.search.strategies.iris.simplices import Mesh
from adaptor.search.strategies.iris.spline import Spline
from adaptor.search.training_data import pooled_data, pooled_summaries
from adaptor.study import Study
from adaptor.study.situations import Key, hashable_key


class Iris(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        for name, axis in zip(space.names, space.axes, strict=True):
            if not axis.ordered and axis.size > 2:
                raise InputError(
                    f"parameters.{name}: iris measures between values, and nothing lies between names. "
                    'Keep one or two of them, number them in their order, or use strategy = "active".'
                )
        super().__init__(study, space)
        self._projection = Projection(space, study.baseline, study.seed)
        search, width = study.search, len(space.names)
        budget = search.budget or max(DEFAULT_BUDGET * max(width, 1), 2 * (search.initial_points or 0))
        if search.initial_points and not width < search.initial_points <= budget:
            raise InputError(
                f"search.initial_points: {search.initial_points} must be above the number of parameters ({width}), "
                f"and at most the budget ({budget})."
            )
        self.budget = int(min(budget, space.size if space.recorded is None else len(space.recorded)))
        self._initial = search.initial_points or default_count(width, budget)
        self._guess = from_study(study, space)
        self._design = lru_cache(maxsize=1)(self._design_for)

    def propose(self, history: History) -> list[Proposal]:
        if self.space.recorded == []:
            return []
        excluded = history.excluded()
        if not self.space.names:
            return [] if history.asked else [Proposal(history.baseline)]
        if len(history.asked) < self._initial:
            informed = self.study.search.guess == "knowledge"
            for point in self._design(from_knowledge(self.study, self.space, history) if informed else self._guess):
                if hashable_key(point) not in excluded:
                    return [Proposal(point)]
        found = self._refine(history, excluded)
        return [Proposal(found)] if found else []

    def surface(self, history: History) -> Surface | None:
        data = pooled_data(self.space, history)
        if len(data.values) < 2:
            return None
        if len(self.space.names) == 1:
            return Spline(self.space, data, cubic=self.study.search.spline == "cubic")
        return Kriging(self.space, data)

    def _design_for(self, guess: Guess | None) -> list[Configuration]:
        return initial_points(self._projection, self._initial, guess, self.study.search.alpha)

    def _refine(self, history: History, excluded: set[Key]) -> Configuration | None:
        # Every excluded configuration is a vertex, even without a value, so none lies inside a simplex.
        keys, summaries = sorted(excluded), pooled_summaries(history)
        rows = self.space.positions([dict(key) for key in keys])
        values = np.array([summaries[key].mean if key in summaries else np.nan for key in keys])
        harmful = {trial.key for trial in history.trials if trial.harmful}
        infeasible = np.isnan(values) | [key in harmful for key in keys]
        running = set(map(hashable_key, history.pending))
        pending = np.array([key in running for key in keys])
        mesh = Mesh.of(rows, history.random(self.study.seed))
        for simplex in mesh.simplices[ranked_by_gain(mesh, values, infeasible, pending, self.study.search.alpha)]:
            if found := self._projection.within(rows[np.sort(simplex)], excluded):
                return found
        return None if history.pending else self._projection.farthest(rows, excluded)
