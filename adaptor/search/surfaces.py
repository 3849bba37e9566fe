"""Choosing the model that predicts a search's objective, whatever its strategy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.base import History, Surface, SurfaceProvider
from adaptor.search.gp.settings import GP
from adaptor.search.gp.surrogate import Kriging, Surrogate
from adaptor.search.registry import strategy_for
from adaptor.search.space import Space
from adaptor.search.training_data import loss_data, pooled_data
from adaptor.study import Study
from adaptor.study.search import STRATEGIES


def surface_of(study: Study, recorded: Sequence[Configuration] | None, history: History) -> Surface | None:
    """The strategy's own surface, or else a Gaussian process. None while too little has been measured."""
    # A journal may name a strategy that is no longer installed.
    strategy = strategy_for(study, recorded) if STRATEGIES.find(study.search.strategy) else None
    if isinstance(strategy, SurfaceProvider):
        return strategy.surface(history)
    space = Space(study.parameters)
    pooled = pooled_data(space, history)
    if len(pooled.values) < 2:
        return None
    if history.knowledge and len(history.trials) <= GP.max_fit_points:
        # The search counts harm as a bad objective, to keep away from it. A prediction must not.
        unpenalised = replace(history, knowledge=tuple(replace(cell, harmful=False) for cell in history.knowledge))
        data, knowledge = loss_data(study, space, unpenalised)
        if knowledge.is_informative:
            log_sign = float(np.sign(pooled.values[0])) if data.is_log and study.objective.transform != "log" else 0.0
            return _SurrogateSurface(space, Surrogate(space, data, knowledge), study.objective.sign, log_sign)
    return Kriging(space, pooled)


@dataclass(frozen=True, slots=True)
class _SurrogateSurface:
    """Predicts with the surrogate of a Bayesian search, which learns from the knowledge too."""

    space: Space
    surrogate: Surrogate
    sign: int
    log_sign: float
    """The metric's sign, if the surrogate models its logarithm although the study does not. Otherwise 0."""

    def predict(self, configurations: Sequence[Configuration]) -> tuple[Floats, Floats]:
        batches = np.array_split(self.space.positions(configurations), 1 + len(configurations) // GP.batch_size)
        loss, variance = np.hstack([self.surrogate.posterior(rows)[:2] for rows in batches])
        mean, sd = self.sign * loss, np.sqrt(variance + self.surrogate.noise)
        if not self.log_sign:
            return mean, sd
        magnitude = np.exp(self.log_sign * mean)
        return self.log_sign * magnitude, magnitude * sd
