"""`staged`: Bayesian optimisation over one ranked subspace at a time, with one surrogate for all."""

from __future__ import annotations

import math
import random
from dataclasses import replace

from adaptor.search.anova_model import Stage, fit_anova_model, ranked_subspaces
from adaptor.search.base import History, Proposal
from adaptor.search.gp.acquisition import AcquisitionFunction
from adaptor.search.screening import needs_baseline, next_step
from adaptor.search.strategies.bayes import Bayes
from adaptor.stats.anova.model import Model
from adaptor.study.situations import hashable_key

MAX_RANKED_CELLS = 1000
MIN_STAGE_VALUE = 0.7
"""A stage is widened only if its acquisition value is below this fraction of the whole space's."""


class Staged(Bayes):
    def _propose(self, history: History) -> Proposal | None:
        study, space = self.study, self.space
        model = fit_anova_model(study, history.situation, self._to_rank(history).cells())
        if not history.trials and model and model.complete and any(effect.sum_of_squares for effect in model.effects):
            (default,) = space.nearest([history.baseline | model.defaults], study.baseline)
            if hashable_key(default) not in history.excluded():
                return Proposal(default, model=model)
        elif all(trial.phase == "screening" for trial in history.trials):
            if step := next_step(study, space, history, self.budget):
                return Proposal(step, "screening")
        elif len(history.trials) == 1 and needs_baseline(study, space, history, self.budget):
            # Compared with the model's default configuration, the baseline shows whether the knowledge misleads.
            return Proposal(history.baseline, model=model)
        acquisition = AcquisitionFunction(study, space, history)
        overall = acquisition.maximize(space.names)
        if repeat := acquisition.best_to_repeat(overall):
            return Proposal(repeat, stage=space.names, model=model)
        if overall is None:
            return None
        for stages in self._stages_by_width(model):
            options = [(found, stage) for stage in stages if (found := acquisition.maximize(stage))]
            if options:
                found, stage = max(options, key=lambda pair: pair[0].log_value)
                if found.log_value >= overall.log_value + math.log(MIN_STAGE_VALUE):
                    return Proposal(found.configuration, stage=stage, model=model)
        return Proposal(overall.configuration, stage=space.names, model=model)

    def _to_rank(self, history: History) -> History:
        """Samples a large knowledge. Only the first proposal, the model's default configuration, needs all of it."""
        if not history.trials or len(history.knowledge) <= MAX_RANKED_CELLS:
            return history
        sample = random.Random(self.study.seed).sample(history.knowledge, MAX_RANKED_CELLS)
        return replace(history, knowledge=tuple(sample))

    def _stages_by_width(self, model: Model | None) -> list[list[Stage]]:
        """The stages, grouped by size: the model's effects, and its top two, three or more parameters together."""
        effects = ranked_subspaces(model) if model else []
        ranked = [name for stage in [*effects, self.space.names] for name in stage if name in self.space.names]
        ranked = list(dict.fromkeys(ranked))
        stages = [*effects, *((name,) for name in ranked), *(tuple(ranked[:end]) for end in range(2, len(ranked)))]
        return [[stage for stage in dict.fromkeys(stages) if len(stage) == width] for width in range(1, len(ranked))]
