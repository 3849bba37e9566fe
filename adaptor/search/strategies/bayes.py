"""`bayes`: Bayesian optimisation over the whole space."""

from __future__ import annotations

from dataclasses import replace
from statistics import fmean

from adaptor.core.configuration import Configuration
from adaptor.search.base import History, Proposal, Strategy, TrialOutcome
from adaptor.search.gp.acquisition import AcquisitionFunction, ScoredCandidate
from adaptor.search.gp.search_model import SearchModel
from adaptor.search.racing import MAX_TRIALS, Racing, ucb_choice
from adaptor.search.screening import Screening
from adaptor.search.smallest_change import simplifications, smallest_change, smallest_measured_change
from adaptor.search.space import Space
from adaptor.search.training_data import loss_data
from adaptor.stats.blas_threads import one_thread
from adaptor.study import Study
from adaptor.study.situations import hashable_key

MIN_TRIALS_TO_IMPUTE = 2
FEW_TRIALS = 7
"""So short a search gives up a trial for a simpler configuration only if that takes back several changes."""
SEVERAL_CHANGES = 3


class Bayes(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        super().__init__(study, space)
        self._screening = Screening(study, space)
        # In a replay, a configuration's remaining events are reserved for the confirmation.
        self._confirms = study.promotion.enabled and space.recorded is None
        if study.allocates_events and not study.search.budget:
            self.budget = MAX_TRIALS

    def propose(self, history: History) -> list[Proposal]:
        if self.space.recorded == []:
            return []
        if not self.space.names:
            return [] if history.trials or history.pending else [Proposal(history.baseline)]
        racing = Racing(history, self.study, self.budget)
        with one_thread():
            proposal = self._opening(history, racing) or self._by_surrogate(history, racing)
        return [proposal] if proposal and proposal.configuration not in (*history.pending, *history.dropped) else []

    def recommend(self, history: History) -> Configuration | None:
        if len(history.eligible()) < 2:
            return super().recommend(history)
        with one_thread():
            model = SearchModel(self.study, self.space, history)
            best, racing = self._best(model), Racing(history, self.study, self.budget)
            if racing.trials <= FEW_TRIALS and not simplifications(history):
                return best  # So few trials support hardly any change, however real its gain.
            return best and smallest_measured_change(model, best, racing.is_tested)

    def _opening(self, history: History, racing: Racing) -> Proposal | None:
        """One of the first trials, which come before the surrogate has data."""
        is_informed = history.knowledge and loss_data(self.study, self.space, history)[1].is_informative
        return None if is_informed else self._screening.next_trial(history, racing, has_design=False)

    def _new_trial(self, history: History, acquisition: AcquisitionFunction, best: ScoredCandidate) -> Proposal:
        """`best` is the untried candidate with the highest acquisition value."""
        return Proposal(acquisition.simplified(best))

    def _by_surrogate(self, history: History, racing: Racing) -> Proposal | None:
        measured = [trial for trial in history.trials if trial.status == "completed"]
        if (history.pending and len(measured) < MIN_TRIALS_TO_IMPUTE) or self._screening.is_under_way(history, racing):
            return None
        model = SearchModel(self.study, self.space, _with_constant_liar(history, measured))
        acquisition = AcquisitionFunction(model, history.random(self.study.seed), racing.trials)
        new = None if racing.is_final_race else acquisition.maximize(self.space.names)
        rival = acquisition.best_rival()
        if not racing.pays(model, acquisition.largest_improvement):
            new = rival = None
        if new is None and self._confirms and racing.is_gain_uncertain(model) and (repeat := ucb_choice(model)):
            return Proposal(repeat, samples=racing.repeat_size(repeat))
        if new is None or racing.is_last_trial:
            if history.pending and not rival:
                return None  # Their results may change the best.
            if proposal := self._simplification(model, racing, displaces_a_trial=new is not None):
                return proposal
        if rival and (new is None or rival.log_value > new.log_value):
            repeat = _to_repeat(model, rival.configuration, history.pending)
            return Proposal(repeat, samples=racing.size(model, repeat, rival.configuration))
        if new is None:
            return None
        proposal = self._new_trial(history, acquisition, new)
        return replace(proposal, samples=racing.size(model, proposal.configuration, proposal.configuration))

    def _simplification(self, model: SearchModel, racing: Racing, displaces_a_trial: bool) -> Proposal | None:
        """A trial of the best's smallest change, unless that has been tested or ruled out."""
        best, baseline, names = self._best(model), model.history.baseline, self.space.names
        if best is None or (simpler := smallest_change(model, best)) == best or racing.is_tested(simpler):
            return None
        if hashable_key(simpler) in model.history.excluded() and (simpler not in model.eligible or self.space.recorded):
            return None
        taken_back = sum(best[name] != simpler[name] == baseline[name] for name in names)
        if displaces_a_trial and racing.trials <= FEW_TRIALS and taken_back < SEVERAL_CHANGES:
            return None
        changed = tuple(name for name in names if simpler[name] != baseline[name])
        return Proposal(simpler, stage=changed, samples=racing.simplification_size(simpler))

    def _best(self, model: SearchModel) -> Configuration | None:
        return model.best_to_confirm() if self.study.guardrails and self.study.promotion.enabled else model.best


def _to_repeat(model: SearchModel, rival: Configuration, pending: tuple[Configuration, ...]) -> Configuration:
    """Whichever of the incumbent and its rival is less certain, unless that one is being measured already."""
    if model.incumbent != model.best or model.incumbent in (*pending, *model.history.dropped):
        return rival
    own, other = model.surrogate.posterior(model.space.positions([model.incumbent, rival])).variance
    return model.incumbent if own > other or rival in pending else rival


def _with_constant_liar(history: History, measured: list[TrialOutcome]) -> History:
    """The constant liar: new pending trials count as having the mean result, which sends the next one elsewhere."""
    if not history.pending:
        return history
    tried = [trial.configuration for trial in history.trials]
    typical = sorted(measured, key=lambda trial: trial.summary.count)[len(measured) // 2]
    summary = replace(typical.summary, mean=fmean(trial.summary.mean for trial in measured))
    new = (each for each in history.pending if each not in tried)
    # A trial that did not complete cannot be the best, nor be repeated.
    lies = (TrialOutcome(each, "search", (), "inconclusive", summary, typical.variance, False) for each in new)
    return replace(history, trials=(*history.trials, *lies))
