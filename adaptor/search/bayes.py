"""`bayes`: Bayesian optimisation over the whole space."""

from __future__ import annotations

import numpy as np

from adaptor.directive import Configuration
from adaptor.search.base import DEFAULT_BUDGET, History, Proposal
from adaptor.search.space import Space
from adaptor.search.surrogate import Surrogate, can_fit
from adaptor.study import Study


class Bayes:
    def __init__(self, study: Study, space: Space) -> None:
        self._study = study
        self._space = space
        self.budget = study.search.budget or DEFAULT_BUDGET

    def propose(self, history: History) -> Proposal | None:
        tried = [trial.configuration for trial in history.trials]
        first = min(max(self.budget // 3, 2), len(self._space.names) + 2)
        if not history.knowledge and len(tried) < first:
            for configuration in self._space.nearest(
                self._space.spread(first, np.random.default_rng(self._study.seed))
            ):
                if configuration not in tried:
                    return Proposal(configuration)
        random = history.random(self._study.seed)
        if not can_fit(history):
            candidates = self._space.around(history.baseline, self._space.names, random)
            untried = [candidate for candidate in candidates if candidate not in tried]
            return Proposal(untried[random.integers(len(untried))]) if untried else None
        surrogate = Surrogate(self._study, history)
        held = surrogate.best() or history.baseline
        found = surrogate.most_promising(self._space.around(held, self._space.names, random), held)
        return Proposal(found[0]) if found else None

    def recommend(self, history: History) -> Configuration | None:
        return Surrogate(self._study, history).best() if history.eligible() else None
