"""`factorial`: a design, measured round by round until enough effects are significant."""

from __future__ import annotations

from adaptor.core.configuration import Configuration
from adaptor.search.anova_model import fit_anova_model
from adaptor.search.base import History, Proposal, Strategy
from adaptor.search.factorial_designs import FactorialDesigns
from adaptor.search.space import Space
from adaptor.stats.anova.model import Model
from adaptor.study import Study
from adaptor.study.situations import hashable_key

DEFAULT_RUNS = 128
DEFAULT_ROUNDS = 4


class Factorial(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        super().__init__(study, space)
        self._design = space.nearest(_design(study), study.baseline)
        self.budget = study.search.budget or DEFAULT_ROUNDS * len(self._design)

    def propose(self, history: History) -> list[Proposal]:
        waiting = self._rest_of_round(history)
        if waiting or history.pending:
            return [Proposal(configuration) for configuration in waiting[:1]]
        model = fit_anova_model(self.study, history.situation, history.cells())
        repeatable = self._repeatable(history)
        if not repeatable or (model and self._has_enough_effects(model)):
            return []
        return [Proposal(repeatable[0], model=model)]

    def _rest_of_round(self, history: History) -> list[Configuration]:
        if not history.asked:
            return self._design
        repeatable = self._repeatable(history)
        index = self._design.index(history.asked[-1])
        return [configuration for configuration in self._design[index + 1 :] if configuration in repeatable]

    def _repeatable(self, history: History) -> list[Configuration]:
        """The design without the runs that were cut short. Those keep their few events, and are not repeated."""
        samples = 1 if self.study.sampling.is_adaptive else self.study.sampling.max_samples
        incomplete = (trial for trial in history.trials if trial.status != "completed" or trial.summary.count < samples)
        short = {trial.key for trial in incomplete}
        return [configuration for configuration in self._design if hashable_key(configuration) not in short]

    def _has_enough_effects(self, model: Model) -> bool:
        search = self.study.search
        significant = sum(effect.p is not None and effect.p <= search.significance for effect in model.effects)
        return significant >= min(search.effects, max(len(model.effects), 1))


def _design(study: Study) -> list[Configuration]:
    designs = FactorialDesigns(study.parameters, study.seed)
    max_runs, design = study.search.budget or DEFAULT_RUNS, study.search.design
    if design == "full" or (design == "auto" and designs.full_size <= max_runs):
        return designs.full()
    rows = designs.fractional(min(max_runs, designs.full_size // 2))
    if design == "plackett-burman" or (design == "auto" and len(rows) > max_runs):
        return designs.plackett_burman()
    return rows
