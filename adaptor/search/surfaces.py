"""The surface of a search, whatever its strategy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.base import History, Surface, SurfaceProvider
from adaptor.search.gp.kriging import BATCH, FITTED, Kriging
from adaptor.search.gp.surrogate import Surrogate
from adaptor.search.gp.transfer import has_a_lesson
from adaptor.search.measured import measured_in
from adaptor.search.registry import strategy_for
from adaptor.search.space import Space
from adaptor.search.training_data import points_of
from adaptor.study import Study


def surface_of(study: Study, held: Sequence[Configuration] | None, history: History) -> Surface | None:
    """The strategy's own, or else a Gaussian process. None while too little has been measured."""
    strategy = strategy_for(study, held)
    if isinstance(strategy, SurfaceProvider):
        return strategy.surface(history)
    space = Space(study.parameters)
    measured = measured_in(space, history)
    if len(measured.values) < 2:
        return None
    if history.knowledge and len(history.trials) <= FITTED:
        # The search counts harm as a bad objective, to keep away from it. A prediction must not.
        plain = replace(history, knowledge=tuple(replace(cell, harmful=False) for cell in history.knowledge))
        points, known = points_of(study, space, plain)
        if has_a_lesson(known):
            logged = points.relative and study.objective.transform != "log"
            side = float(np.sign(measured.values[0])) if logged else 0.0
            return _Informed(space, Surrogate(space, points, known), study.objective.sign, side)
    return Kriging(space, measured)


@dataclass(frozen=True, slots=True)
class _Informed:
    """The process with which a Bayesian search learns from its knowledge."""

    space: Space
    surrogate: Surrogate
    sign: int
    side: float
    """The metric's sign, if the process models its logarithm though the study does not. Else 0."""

    def predict(self, configurations: Sequence[Configuration]) -> tuple[Floats, Floats]:
        batches = np.array_split(self.space.positions(configurations), 1 + len(configurations) // BATCH)
        beliefs = [self.surrogate.belief(rows) for rows in batches]
        mean = self.sign * np.concatenate([belief.mean for belief in beliefs])
        deviation = np.sqrt(np.concatenate([belief.variance for belief in beliefs]) + self.surrogate.noise)
        if not self.side:
            return mean, deviation
        size = np.exp(self.side * mean)
        return self.side * size, size * deviation
