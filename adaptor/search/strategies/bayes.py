"""`bayes`: Bayesian optimisation over the whole space."""

from __future__ import annotations

from dataclasses import replace
from statistics import fmean

from adaptor.core.configuration import Configuration
from adaptor.search.base import History, Proposal, Strategy, TrialOutcome
from adaptor.search.gp.acquisition import AcquisitionFunction
from adaptor.search.screening import next_step
from adaptor.search.training_data import loss_data
from adaptor.stats.blas_threads import one_thread

MIN_TRIALS_TO_IMPUTE = 2


class Bayes(Strategy):
    def propose(self, history: History) -> list[Proposal]:
        measured = [trial for trial in history.trials if trial.status == "completed"]
        if self.space.recorded == [] or (history.pending and len(measured) < MIN_TRIALS_TO_IMPUTE):
            return []
        if not self.space.names:
            return [] if history.trials else [Proposal(history.baseline)]
        with one_thread():
            proposal = self._propose(_with_constant_liar(history, measured) if history.pending else history)
        return [proposal] if proposal and proposal.configuration not in (*history.pending, *history.dropped) else []

    def recommend(self, history: History) -> Configuration | None:
        if len(history.eligible()) < 2:
            return super().recommend(history)
        with one_thread():
            acquisition = AcquisitionFunction(self.study, self.space, history)
            confirms_guardrails = self.study.guardrails and self.study.promotion.enabled
            return acquisition.best_to_confirm() if confirms_guardrails else acquisition.best

    def _propose(self, history: History) -> Proposal | None:
        informed = history.knowledge and loss_data(self.study, self.space, history)[1].is_informative
        if not informed and (step := next_step(self.study, self.space, history, self.budget)):
            return Proposal(step)
        acquisition = AcquisitionFunction(self.study, self.space, history)
        new = acquisition.maximize(self.space.names)
        configuration = acquisition.best_to_repeat(new) or (new and new.configuration)
        return Proposal(configuration) if configuration else None


def _with_constant_liar(history: History, measured: list[TrialOutcome]) -> History:
    """The constant liar: pending trials count as having the mean result, which sends the next one elsewhere."""
    summary = replace(measured[-1].summary, mean=fmean(trial.summary.mean for trial in measured))
    variance = measured[-1].variance
    lies = (TrialOutcome(each, "search", (), "completed", summary, variance, False) for each in history.pending)
    return replace(history, trials=(*history.trials, *lies), pending=())
