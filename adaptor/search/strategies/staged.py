"""`staged`: screening, and then Bayesian optimisation over the ANOVA's subspaces in order of rank."""

from __future__ import annotations

import math
import random
from dataclasses import replace

from adaptor.search.anova_model import MAX_INTERACTION_ORDER, Stage, fit_anova_model, ranked_subspaces
from adaptor.search.base import History, Proposal
from adaptor.search.gp.acquisition import AcquisitionFunction, ScoredCandidate
from adaptor.search.racing import Racing
from adaptor.search.strategies.bayes import FEW_TRIALS, Bayes
from adaptor.stats.anova.model import Cell, Model
from adaptor.study.situations import hashable_key

MAX_RANKED_CELLS = 1000
MIN_STAGE_VALUE = 0.5
"""A stage is left only if its best acquisition value is below this fraction of the whole space's."""
MIN_STAGE_VALUE_IN_FEW_TRIALS = 0.7
"""A very short search has no trials for one stage after another."""


class Staged(Bayes):
    def _opening(self, history: History, racing: Racing) -> Proposal | None:
        study, trials = self.study, history.trials
        model = None if trials else fit_anova_model(study, history.situation, history.knowledge)
        if model and model.complete and any(effect.sum_of_squares for effect in model.effects):
            (default,) = self.space.nearest([history.baseline | model.defaults], study.baseline)
            is_new = hashable_key(default) not in history.excluded()
            return Proposal(default, model=model, samples=racing.screening_size) if is_new else None
        if all(trial.phase == "screening" for trial in trials if not trial.by_hand):
            return self._screening.next_trial(history, racing, has_design=True)
        if len(trials) == 1 and self._screening.needs_baseline(history, racing):
            # Compared with the model's default configuration, the baseline shows whether the knowledge misleads.
            return Proposal(history.baseline, model=self._ranking(history), samples=racing.baseline_size)
        return None

    def _new_trial(self, history: History, acquisition: AcquisitionFunction, best: ScoredCandidate) -> Proposal:
        model = self._ranking(history)
        fraction = MIN_STAGE_VALUE if self.budget > FEW_TRIALS else MIN_STAGE_VALUE_IN_FEW_TRIALS
        for stage in self._stages(model):
            if found := acquisition.maximize(stage, best.log_value + math.log(fraction)):
                return Proposal(acquisition.simplified(found), stage=stage, model=model)
        return Proposal(acquisition.simplified(best), stage=self.space.names, model=model)

    def _ranking(self, history: History) -> Model | None:
        """A large knowledge is sampled. A search's own trials are too scattered to show interactions."""
        if len(history.knowledge) > MAX_RANKED_CELLS:
            sample = random.Random(self.study.seed).sample(history.knowledge, MAX_RANKED_CELLS)
            history = replace(history, knowledge=tuple(sample))
        order = MAX_INTERACTION_ORDER if history.knowledge else 1
        control = [Cell(history.situation, history.baseline, history.control)] if history.control.count else []
        return fit_anova_model(self.study, history.situation, [*history.cells(), *control], max_order=order)

    def _stages(self, model: Model | None) -> list[Stage]:
        """The significant effects in order of rank, and then the top one, two, three or more parameters together."""
        subspaces, names = ranked_subspaces(model) if model else [], self.space.names
        significant = [each.factors for each in (model.effects if model else ()) if each.is_significant]
        ranked = list(dict.fromkeys(name for stage in [*subspaces, names] for name in stage if name in names))
        widening = (tuple(ranked[:end]) for end in range(1, len(ranked)))
        return list(dict.fromkeys([*(stage for stage in subspaces if stage in significant), *widening]))
