"""`bayes`: Bayesian optimisation over the whole space."""

from __future__ import annotations

from dataclasses import replace
from statistics import fmean

from adaptor.core.configuration import Configuration
from adaptor.search.base import DEFAULT_BUDGET, History, Proposal, TrialOutcome
from adaptor.search.gp.acquisition import AcquisitionFunction
from adaptor.search.gp.transfer import has_a_lesson
from adaptor.search.screening import next_step
from adaptor.search.space import Space
from adaptor.search.training_data import points_of
from adaptor.stats.blas_threads import one_thread
from adaptor.study import Study

FEWEST_FOR_A_GUESS = 2


class Bayes:
    def __init__(self, study: Study, space: Space) -> None:
        self._study = study
        self._space = space
        self.budget = study.search.budget or DEFAULT_BUDGET

    def propose(self, history: History) -> list[Proposal]:
        measured = [trial for trial in history.trials if trial.status == "completed"]
        if self._space.held == [] or (history.pending and len(measured) < FEWEST_FOR_A_GUESS):
            return []
        if not self._space.names:
            return [] if history.trials else [Proposal(history.baseline)]
        with one_thread():
            proposal = self._propose(_with_guesses(history, measured) if history.pending else history)
        return [proposal] if proposal and proposal.configuration not in (*history.pending, *history.dropped) else []

    def recommend(self, history: History) -> Configuration | None:
        if len(history.eligible()) < 2:
            return history.best_measured(self._study.objective.sign)
        with one_thread():
            outlook = AcquisitionFunction(self._study, self._space, history)
            return (
                outlook.best_to_confirm() if self._study.guardrails and self._study.promotion.enabled else outlook.best
            )

    def _propose(self, history: History) -> Proposal | None:
        informed = history.knowledge and has_a_lesson(points_of(self._study, self._space, history)[1])
        if not informed and (step := next_step(self._study, self._space, history, self.budget)):
            return Proposal(step)
        outlook = AcquisitionFunction(self._study, self._space, history)
        new = outlook.most_promising(self._space.names)
        configuration = outlook.worth_repeating(new) or (new and new.configuration)
        return Proposal(configuration) if configuration else None


def _with_guesses(history: History, measured: list[TrialOutcome]) -> History:
    """Pending trials count as having come out average, which sends the next one elsewhere."""
    summary = replace(measured[-1].summary, mean=fmean(trial.summary.mean for trial in measured))
    guesses = (
        TrialOutcome(each, "search", (), "completed", summary, measured[-1].variance, False) for each in history.pending
    )
    return replace(history, trials=(*history.trials, *guesses), pending=())
