"""`staged`: Bayesian optimisation over one ranked subspace at a time, with one surrogate for all."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from adaptor.directive import Configuration
from adaptor.search.base import History, Proposal
from adaptor.search.bayes import Bayes
from adaptor.search.layouts import Layouts
from adaptor.search.modelling import model_of
from adaptor.search.space import Space
from adaptor.search.surrogate import Surrogate
from adaptor.stats.model import Model
from adaptor.study import Study
from adaptor.study.situations import key_of

Stage = tuple[str, ...]

FEWEST_TRIALS_A_STAGE = 2
MOST_TRIALS_A_PARAMETER = 3
WIDEST_INTERACTION = 3
SIGNIFICANT = 0.05
# A stage gives up its trials once it promises this small a part of what the whole space does.
SPENT = 0.1


class Staged:
    def __init__(self, study: Study, space: Space) -> None:
        self._study = study
        self._space = space
        self._whole = Bayes(study, space)
        self.budget = self._whole.budget

    def propose(self, history: History) -> Proposal | None:
        screening = self._screening(history)
        if len(history.trials) < len(screening):
            return Proposal(screening[len(history.trials)], "screening")
        model = model_of(self._study, history.situation, history.cells(len(screening)))
        if model is None:
            return self._whole.propose(history)
        (default,) = self._space.nearest([history.baseline | model.defaults])
        if len(history.trials) == len(screening) and key_of(default) not in history.spent():
            return Proposal(default, model=model)
        surrogate = Surrogate(self._study, history)
        held = surrogate.best() or history.baseline
        random = history.random(self._study.seed)
        anywhere = surrogate.most_promising(self._space.around(held, self._space.names, random), held)
        if anywhere is None:
            return None
        for stage in self._open_stages(model, history, self.budget - len(screening) - 1):
            found = surrogate.most_promising(self._space.around(held, stage, random), held)
            if found and found[1] >= SPENT * anywhere[1]:
                return Proposal(found[0], stage=stage, model=model)
        return Proposal(anywhere[0], stage=self._space.names, model=model)

    def recommend(self, history: History) -> Configuration | None:
        return self._whole.recommend(history)

    def _screening(self, history: History) -> list[Configuration]:
        known = model_of(self._study, history.situation, replace(history, trials=()).cells())
        if known and known.complete and known.effects:
            return []
        design = Layouts(self._study.parameters, self._study.seed).plackett_burman()
        design = self._space.nearest(design)
        return design if 3 * len(design) <= 2 * self.budget else design[: (self.budget + 1) // 2]

    def _open_stages(self, model: Model, history: History, trials: int) -> list[Stage]:
        """The stages that still have trials to spend, from the current one on."""
        stages = _ranked_subspaces(model)[: max(trials // FEWEST_TRIALS_A_STAGE, 1)] if model.complete else []
        spent = Counter(trial.stage for trial in history.trials if trial.stage)
        if any(stage not in stages for stage in spent):
            return []
        current = max((stages.index(stage) for stage in spent), default=0)
        left = self.budget - len(history.trials)
        still_open = []
        for place, stage in enumerate(stages[current:], current):
            even_share = -(-(left + spent[stage]) // (len(stages) - place))
            if spent[stage] < min(even_share, MOST_TRIALS_A_PARAMETER * len(stage)):
                still_open.append(stage)
        return still_open


def _ranked_subspaces(model: Model) -> list[Stage]:
    """Main effects count even when weak: both ends of a range can be equally bad."""
    stages: list[Stage] = []
    for effect in model.effects:
        interacts = len(effect.factors) <= WIDEST_INTERACTION and effect.p is not None and effect.p <= SIGNIFICANT
        covered = any(set(effect.factors) <= set(stage) for stage in stages)
        if (len(effect.factors) == 1 or interacts) and not covered:
            stages.append(effect.factors)
    return stages
