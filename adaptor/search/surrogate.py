"""One Gaussian process over the knowledge and every trial, each with its own noise."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from skopt.acquisition import gaussian_ei
from skopt.learning import GaussianProcessRegressor
from skopt.learning.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from threadpoolctl import threadpool_limits

from adaptor.directive import Configuration, Situation
from adaptor.search.base import History
from adaptor.search.space import Space
from adaptor.stats.model import Cell
from adaptor.stats.running import Floats
from adaptor.study import Study
from adaptor.study.situations import Key, distance, key_of

MOST_KNOWLEDGE = 200


@dataclass(frozen=True, slots=True)
class _Point:
    situation: Situation
    configuration: Configuration
    loss: float
    variance: float
    harmful: bool = False


class Surrogate:
    def __init__(self, study: Study, history: History) -> None:
        self._space = Space(study.parameters)
        self._history = history
        points = _points(study, history)
        situations = list(dict.fromkeys(map(key_of, [history.situation, *(p.situation for p in points)])))
        group = np.array([situations.index(key_of(point.situation)) for point in points])
        self._marks = np.eye(len(situations)) / np.sqrt(2)
        loss = np.array([point.loss for point in points])
        for index in set(group.tolist()):
            loss[group == index] -= loss[group == index].mean()
        noise = np.array([point.variance for point in points])
        scale = float(np.sqrt(loss.var() + noise.mean())) or 1.0
        places = self._space.coordinates([point.configuration for point in points])
        self._process = _fit(np.hstack([places, self._marks[group]]), places.shape[1], loss / scale, noise / scale**2)

    def best(self) -> Configuration | None:
        """The eligible configuration with the lowest expected loss: a lucky measurement does not decide."""
        eligible = [configuration for configuration, _ in self._history.eligible()]
        return eligible[int(self._process.predict(self._inputs(eligible)).argmin())] if eligible else None

    def most_promising(
        self, candidates: Sequence[Configuration], held: Configuration
    ) -> tuple[Configuration, float] | None:
        """The untried candidate with the highest expected improvement on `held`, and that improvement."""
        tried = self._history.spent()
        if self._history.control.count:
            tried.add(key_of(self._history.baseline))
        untried = [candidate for candidate in candidates if key_of(candidate) not in tried]
        if not untried:
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Predicted variances smaller than 0")
            reached = float(self._process.predict(self._inputs([held]))[0])
            improvements = gaussian_ei(self._inputs(untried), self._process, reached, xi=0.0)
        return untried[int(improvements.argmax())], float(improvements.max())

    def _inputs(self, configurations: Sequence[Configuration]) -> Floats:
        here = np.tile(self._marks[0], (len(configurations), 1))
        return np.hstack([self._space.coordinates(configurations), here])


def can_fit(history: History) -> bool:
    return bool(history.cells())


def _points(study: Study, history: History) -> list[_Point]:
    sign, here = study.objective.sign, history.situation
    order = np.random.default_rng(study.seed).permutation(len(history.knowledge)).tolist()
    shuffled = [history.knowledge[index] for index in order]
    nearest = sorted(shuffled, key=lambda cell: distance(study.situation, here, cell.situation))

    def point(cell: Cell, variance: float | None = None) -> _Point:
        summary = cell.summary
        variance = (summary.variance or 0.0) / summary.count if variance is None else variance
        return _Point(cell.situation, cell.configuration, sign * summary.mean, variance, cell.harmful)

    points = [point(cell) for cell in nearest[:MOST_KNOWLEDGE]]
    if history.control.count:
        points.append(point(Cell(here, history.baseline, history.control)))
    for trial in history.trials:
        if trial.summary.count:
            points.append(point(Cell(here, trial.configuration, trial.summary, trial.harmful), trial.variance))
    losses: dict[Key, list[float]] = defaultdict(list)
    for each in points:
        losses[key_of(each.situation)].append(each.loss)
    if key_of(here) in losses:
        failed = [trial for trial in history.trials if trial.harmful and not trial.summary.count]
        points += [_Point(here, trial.configuration, 0.0, 0.0, harmful=True) for trial in failed]
    # However good its objective, a harmful configuration counts as worse than the worst, which pushes the search away.
    worst = {key: max(own) + 0.1 * (max(own) - min(own)) for key, own in losses.items()}
    return [replace(p, loss=worst[key_of(p.situation)], variance=0.0) if p.harmful else p for p in points]


def _fit(inputs: Floats, width: int, loss: Floats, noise: Floats) -> GaussianProcessRegressor:
    marks = inputs.shape[1] - width
    shape = ConstantKernel(1.0, (0.05, 20.0)) * Matern([0.8] * width + [2.0] * marks, (0.05, 20.0), nu=2.5)
    # Each situation has a level of its own, whatever the configuration.
    level = RBF([1e6] * width + [1e-3] * marks, "fixed")
    kernel = shape + level + WhiteKernel(0.01, (1e-6, 1.0))
    prior = kernel.theta.copy()
    spread = np.array([1.0] * (len(prior) - 1) + [2.5])

    def most_probable(
        objective: Callable[[Floats], tuple[float, Floats]], start: Floats, bounds: Floats
    ) -> tuple[Floats, float]:
        # A handful of trials cannot settle the length scales alone, so they get a log-normal prior.
        def with_prior(theta: Floats) -> tuple[float, Floats]:
            value, gradient = objective(theta)
            away = (theta - prior) / spread
            return value + float(away @ away) / 2, gradient + away / spread

        found = minimize(with_prior, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"maxiter": 30})
        return found.x, float(found.fun)

    process = GaussianProcessRegressor(kernel, alpha=noise + 1e-8, optimizer=most_probable, noise="gaussian")
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.filterwarnings("ignore", "The optimal value found")
        return process.fit(inputs, loss)
