"""`paper`: the published method, unchanged. Each stage has a new optimiser and an equal share of the budget."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

from numpy.random import RandomState
from skopt import Optimizer
from skopt.space import Categorical, Real
from skopt.utils import cook_estimator

from adaptor.core.configuration import Configuration
from adaptor.search.anova_model import Stage, fit_anova_model, ranked_subspaces
from adaptor.search.base import History, Proposal, Strategy, TrialOutcome
from adaptor.search.factorial_designs import FactorialDesigns

MAX_ATTEMPTS = 20
MIN_TRIALS_PER_STAGE = 2


class Paper(Strategy):
    def propose(self, history: History) -> list[Proposal]:
        proposed = replace(history, trials=tuple(trial for trial in history.trials if not trial.by_hand))
        proposal = None if history.pending else self._propose(proposed)
        return [proposal] if proposal else []

    def _propose(self, history: History) -> Proposal | None:
        if self.space.recorded == [] or not self.space.names:
            return None
        screening = self._screening(history)
        if len(history.trials) < len(screening):
            return Proposal(screening[len(history.trials)], "screening")
        model = fit_anova_model(self.study, history.situation, history.cells(len(screening)))
        remaining = self.budget - len(screening)
        stages = [stage for stage in (ranked_subspaces(model) if model else []) if set(stage) <= {*self.space.names}]
        # The paper gives no rule. This one yields its three cases: 5 trials in 2 stages, 12 in 4, and 20 in 5.
        count = min(math.ceil(math.sqrt(max(remaining, 0))), remaining // MIN_TRIALS_PER_STAGE)
        stages = stages[: max(count, 1)] or [self.space.names]
        fixed = history.baseline | (model.defaults if model else {})
        searched = history.trials[len(screening) :]
        for index, ranked in enumerate(stages):
            stage = self._with_parents(ranked, fixed)
            start, end = (-(-remaining * part // len(stages)) for part in (index, index + 1))
            trials = searched[start:end]
            if len(searched) < end:
                asked = self._ask(history, stage, fixed, trials)
                return Proposal(asked, stage=stage, model=model) if asked else None
            completed = [trial for trial in trials if trial.status == "completed"]
            fixed = min(completed, key=self._loss).configuration if completed else fixed
        return None

    def _with_parents(self, stage: Stage, fixed: Configuration) -> Stage:
        """Adds the parameters without which one of the stage's would stay inactive."""
        conditions = self.space.conditions
        parents = [each for name in conditions.inactive(fixed) if name in stage for each in conditions.ancestors(name)]
        return tuple(name for name in dict.fromkeys([*stage, *parents]) if name in self.space.names)

    def _loss(self, trial: TrialOutcome) -> float:
        return self.study.objective.sign * trial.summary.mean

    def _screening(self, history: History) -> list[Configuration]:
        """The paper assumes an earlier factorial experiment. Without one, a small design uses part of the budget."""
        known = fit_anova_model(self.study, history.situation, history.knowledge)
        if known and known.complete and known.effects:
            return []
        design = FactorialDesigns(self.study.parameters, self.study.seed).plackett_burman()
        design = self.space.nearest(design, self.study.baseline)
        return design if 3 * len(design) <= 2 * self.budget else design[: (self.budget + 1) // 2]

    def _ask(
        self, history: History, stage: Stage, fixed: Configuration, trials: tuple[TrialOutcome, ...]
    ) -> Configuration | None:
        space, random = self.space, history.random(self.study.seed)
        axes = {name: space.parameters[name] for name in stage}
        dimensions = [Real(0.0, 1.0) if a.ordered else Categorical(range(int(a.size))) for a in axes.values()]
        spans = {name: 1 if axis.ordered else axis.size - 1 for name, axis in axes.items()}
        measured = [self._loss(trial) for trial in trials if trial.status == "completed"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            state = RandomState(int(random.integers(2**31)))
            # The model that Optimizer builds for "GP", but without `n_jobs`, on which it fails with scikit-learn 1.10.
            model = cook_estimator("GP", space=dimensions, random_state=state.randint(0, 2**31 - 1))
            optimizer = Optimizer(dimensions, model, n_initial_points=2, acq_func="EI", random_state=state)
            if measured:
                points = [[round(axes[n].position(t.configuration[n]) * spans[n], 9) for n in stage] for t in trials]
                optimizer.tell(points, [self._loss(t) if t.status == "completed" else max(measured) for t in trials])
            asked = dict(zip(stage, optimizer.ask(), strict=True))
        # Unlike the published method, never propose a configuration again that has done harm.
        harmful = [trial.configuration for trial in history.trials if trial.harmful or trial.status == "aborted"]
        tried, repeat = [trial.configuration for trial in history.trials], None
        for _ in range(MAX_ATTEMPTS):
            wanted = fixed | {name: axes[name].value_at(float(asked[name]) / spans[name]) for name in stage}
            if (found := space.nearest([wanted], self.study.baseline)[0]) not in harmful:
                if found not in tried or set(stage).isdisjoint(space.conditions.inactive(found)):
                    return found
                # The optimiser takes it for new, although only an inactive parameter differs from an earlier trial.
                repeat = repeat or found
            asked = {name: random.random() * spans[name] for name in stage}
        return repeat
