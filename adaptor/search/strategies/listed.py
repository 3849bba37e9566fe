"""`list`: the user's configurations, in order."""

from __future__ import annotations

from adaptor.core.configuration import Configuration
from adaptor.search.base import History, Proposal
from adaptor.search.space import Space
from adaptor.study import Study


class Listed:
    def __init__(self, study: Study, space: Space) -> None:
        self._study = study
        self._space = space
        self.budget = min(len(study.search.configurations), study.search.budget or 10**9)

    def propose(self, history: History) -> list[Proposal]:
        listed = self._study.search.configurations[len(history.asked)]
        whole = self._study.complete({**history.baseline, **listed})
        # A promoted baseline's values may break a constraint that the study's own were checked against.
        return [Proposal(whole if self._space.allows(whole) else self._study.complete(listed))]

    def recommend(self, history: History) -> Configuration | None:
        return history.best_measured(self._study.objective.sign)
