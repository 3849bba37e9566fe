"""What a Bayesian search has learnt from one history: its surrogate, its feasibility model and its best so far."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.core.configuration import Configuration
from adaptor.search.base import History
from adaptor.search.gp.feasibility import FeasibilityModel
from adaptor.search.gp.selection import selected_columns
from adaptor.search.gp.surrogate import Surrogate
from adaptor.search.runs import Runs
from adaptor.search.space import Space
from adaptor.search.training_data import loss_data
from adaptor.study import Study


class SearchModel:
    def __init__(self, study: Study, space: Space, history: History) -> None:
        self.space, self.history = space, history
        baseline, runs = space.positions([history.baseline])[0], Runs.of(history)
        self.data, knowledge = loss_data(study, space, history, runs)
        self.counts = runs.counts
        """The events behind each row of `data`."""
        self.at_baseline = self.data.values_at(baseline)
        """The baseline's loss, or nothing if it was not measured."""
        self.event_variance = float(np.median(self.data.noise * self.counts)) if len(self.counts) else 0.0
        failed = [trial.configuration for trial in history.trials if trial.failed and not trial.summary.count]
        data = self.data if knowledge.is_informative else self.data.with_outliers_damped(baseline)
        self._damped, self._knowledge = data, knowledge
        data = data.with_failures(space.positions(failed), baseline)
        first_regret = float(data.values[0] - self.at_baseline.mean()) if len(self.at_baseline) else 0.0
        repeats = np.append(np.bincount(runs.groups), np.ones(len(failed))).astype(float)
        self.surrogate = Surrogate(space, data, knowledge, data.prior_mean(baseline), first_regret, repeats=repeats)
        self.feasibility = FeasibilityModel(study, space, history)
        self.eligible = [configuration for configuration, _ in history.eligible()]
        self.eligible_rows = space.positions(self.eligible)
        self.best = self.eligible[self._best_of(self.eligible_rows)] if self.eligible else None
        """The eligible configuration with the lowest posterior mean, so that a lucky measurement does not decide."""
        self.incumbent = self.best or history.baseline
        """The configuration to improve on: `best`, or the baseline if that was measured and is better."""
        if len(self.at_baseline) and self._best_of(space.positions([self.incumbent, history.baseline])) == 1:
            self.incumbent = history.baseline

    @cached_property
    def relevant(self) -> set[str]:
        """The parameters that the loss seems to depend on."""
        selected = selected_columns(self.space.ordered, self._damped, self._knowledge)
        return {name for name, is_selected in zip(self.space.names, selected, strict=True) if is_selected}

    def differences(self, origin: Configuration, others: Sequence[Configuration]) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each other configuration's loss minus the origin's."""
        mean, sd = self.surrogate.posterior(self.space.positions([origin, *others]), 1).difference_from(0)
        return mean[1:], sd[1:]

    def best_to_confirm(self) -> Configuration | None:
        """Maximises the gain times the probability of passing the guardrails, which may favour a runner-up."""
        gain = -self.differences(self.history.baseline, self.eligible)[0]
        expected = gain * np.exp(self.feasibility.log_confirmable(self.eligible_rows))
        return self.eligible[int(expected.argmax())] if expected.max(initial=0) > 0 else self.best

    def is_over_limit(self, rows: Floats) -> Mask:
        """Whether each position probably breaks a guardrail, so that it would not be promoted."""
        return np.asarray(self.feasibility.log_within_guardrails(rows) < math.log(0.5))

    def _best_of(self, rows: Floats) -> int:
        """The row with the lowest posterior mean. Those over a limit rank last."""
        return int(np.lexsort([self.surrogate.posterior(rows).mean, self.is_over_limit(rows)])[0])
