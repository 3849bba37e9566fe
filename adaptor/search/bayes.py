"""`bayes`: Bayesian optimisation over the whole space."""

from __future__ import annotations

from functools import cache

from threadpoolctl import ThreadpoolController

from adaptor.directive import Configuration
from adaptor.search.base import DEFAULT_BUDGET, History, Proposal
from adaptor.search.outlook import Outlook
from adaptor.search.points import points_of
from adaptor.search.screening import next_step
from adaptor.search.space import Space
from adaptor.search.transfer import has_a_lesson
from adaptor.study import Study


class Bayes:
    def __init__(self, study: Study, space: Space) -> None:
        self._study = study
        self._space = space
        self.budget = study.search.budget or DEFAULT_BUDGET

    def propose(self, history: History) -> Proposal | None:
        if self._space.held == []:
            return None
        if not self._space.names:
            return None if history.trials else Proposal(history.baseline)
        with _threads().limit(limits=1):
            return self._propose(history)

    def recommend(self, history: History) -> Configuration | None:
        if len(history.eligible()) < 2:
            return history.best_measured(self._study.objective.sign)
        with _threads().limit(limits=1):
            return Outlook(self._study, self._space, history).best

    def _propose(self, history: History) -> Proposal | None:
        informed = has_a_lesson(points_of(self._study, self._space, history)[1]) if history.knowledge else False
        if not informed and (step := next_step(self._study, self._space, history, self.budget)):
            return Proposal(step)
        outlook = Outlook(self._study, self._space, history)
        new = outlook.most_promising(self._space.names)
        configuration = outlook.worth_repeating(new) or (new and new.configuration)
        return Proposal(configuration) if configuration else None


@cache
def _threads() -> ThreadpoolController:
    """On matrices this small, more threads only take cores from the system under test."""
    return ThreadpoolController()
