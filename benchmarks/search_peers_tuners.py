"""The tuners that the search benchmark compares with. Each minimises the mean log of a trial's events."""

from __future__ import annotations

import logging
import math
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from search_problems import SAMPLES, SIGMA, Problem, Row, Value


class Trial(NamedTuple):
    configuration: Row
    mean: float
    standard_error: float


class Tuner(ABC):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.trials: list[Trial] = []
        [(self.column, self.situation)] = problem.situation.items()
        # The parameters, and the situation too where there is knowledge of others.
        self.features = dict(problem.parameters)
        if problem.knowledge:
            self.features[self.column] = sorted({self.situation, *(row[self.column] for row in problem.knowledge)})
        self.known = [
            Trial(
                {name: row[name] for name in self.features},
                math.log(float(row[problem.metric])),
                SIGMA / math.sqrt(SAMPLES),
            )
            for row in problem.knowledge
        ]

    @abstractmethod
    def propose(self) -> Row:
        """The next configuration. All fitting happens here, where it is timed."""

    def observe(self, trial: Trial) -> None:
        self.trials.append(trial)

    def recommend(self) -> Row:
        """The best measured trial. Knowledge cannot win: its values belong to other situations."""
        return min(self.trials, key=lambda trial: trial.mean).configuration

    def ranks(self, row: Row) -> dict[str, int]:
        """Each value's place, for tuners whose only ordered discrete type is a range of integers."""
        return {name: values.index(row[name]) for name, values in self.features.items() if name in row}

    def configuration(self, ranks: Iterable[int]) -> Row:
        return {name: values[at] for (name, values), at in zip(self.problem.parameters.items(), ranks, strict=False)}


class Random(Tuner):
    """Tries no configuration twice."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.random = np.random.default_rng(problem.seed)

    def propose(self) -> Row:
        while True:
            drawn = self.configuration(self.random.integers(len(each)) for each in self.problem.parameters.values())
            if all(drawn != trial.configuration for trial in self.trials):
                return drawn


class BestElsewhere(Random):
    """Tries the known configurations in order of their mean lead in the other situations, then random ones."""

    def propose(self) -> Row:
        by_situation: dict[Value, list[Trial]] = defaultdict(list)
        for trial in self.known:
            by_situation[trial.configuration[self.column]].append(trial)
        gaps: dict[tuple[Value, ...], list[float]] = defaultdict(list)
        for trials in by_situation.values():
            centre = float(np.mean([trial.mean for trial in trials]))
            for trial in trials:
                gaps[tuple(trial.configuration[name] for name in self.problem.parameters)].append(trial.mean - centre)
        ranked = sorted(gaps, key=lambda values: np.mean(gaps[values]))
        if len(self.trials) >= len(ranked):
            return super().propose()
        return dict(zip(self.problem.parameters, ranked[len(self.trials)], strict=True))


class ScikitOptimize(Tuner):
    def __init__(self, problem: Problem) -> None:
        from skopt import Optimizer
        from skopt.space import Categorical, Integer

        super().__init__(problem)
        warnings.filterwarnings("ignore", "The objective has been evaluated")
        dimensions = [
            Categorical(range(len(values))) if isinstance(values[0], str) else Integer(0, len(values) - 1)
            for values in self.features.values()
        ]
        # Only the sampling optimiser heeds a constraint.
        search = "sampling" if self.known else "auto"
        self.optimizer = Optimizer(dimensions, acq_optimizer=search, random_state=problem.seed)
        if self.known:
            self._tell(self.known, fit=False)
            # This fixes the situation. Set any earlier, it would make `tell` refuse the knowledge.
            here = self.features[self.column].index(self.situation)
            self.optimizer.space.constraint = lambda point: point[-1] == here

    def propose(self) -> Row:
        if self.trials or self.known:
            self._tell(self.trials[-1:], fit=True)
        return self.configuration(self.optimizer.ask())

    def _tell(self, trials: list[Trial], fit: bool) -> None:
        points = [list(self.ranks(self.problem.situation | trial.configuration).values()) for trial in trials]
        self.optimizer.tell(points, [trial.mean for trial in trials], fit=fit)


class Optuna(Tuner):
    """Its samplers leave a fixed parameter out of their models, so the situations are pooled."""

    def __init__(self, sampler: str, problem: Problem) -> None:
        import optuna
        import scipy.stats  # noqa: F401  The GP sampler would import these two within a timed proposal.
        import torch  # noqa: F401
        from optuna.distributions import CategoricalDistribution, IntDistribution

        super().__init__(problem)
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        self.space = {
            name: CategoricalDistribution(range(len(values)))
            if isinstance(values[0], str)
            else IntDistribution(0, len(values) - 1)
            for name, values in problem.parameters.items()
        }
        self.study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=problem.seed))
        for trial in self.known:
            ranks = self.ranks({name: trial.configuration[name] for name in self.space})
            self.study.add_trial(optuna.create_trial(params=ranks, distributions=self.space, value=trial.mean))

    def propose(self) -> Row:
        self.running = self.study.ask(self.space)
        return self.configuration(self.running.params[name] for name in self.space)

    def observe(self, trial: Trial) -> None:
        super().observe(trial)
        self.study.tell(self.running, trial.mean)


class Ax(Tuner):
    def __init__(self, problem: Problem) -> None:
        from ax.api.client import Client
        from ax.api.configs import ChoiceParameterConfig
        from ax.utils.common.logger import set_ax_logger_levels

        super().__init__(problem)
        set_ax_logger_levels(logging.ERROR)
        self.client = Client(random_seed=problem.seed)
        self.client.configure_experiment(
            [
                ChoiceParameterConfig(name, values, type(values[0]).__name__, is_ordered=not isinstance(values[0], str))
                for name, values in self.features.items()
            ]
        )
        self.client.configure_optimization(objective="-cost")
        # With knowledge, none of the few trials should go to the centre of the space.
        self.client.configure_generation_strategy(
            initialization_random_seed=problem.seed, initialize_with_center=not self.known
        )
        for trial in self.known:
            self._complete(self.client.attach_trial(trial.configuration), trial)

    def propose(self) -> Row:
        fixed = self.problem.situation if self.known else None
        [(self.running, values)] = self.client.get_next_trials(1, fixed_parameters=fixed).items()
        return {name: values[name] for name in self.problem.parameters}

    def observe(self, trial: Trial) -> None:
        super().observe(trial)
        self._complete(self.running, trial)

    def recommend(self) -> Row:
        self.propose()  # Ax refits only when it proposes, so its model has not yet seen the last trial.
        if not self.known:
            return dict(self.client.get_best_parameterization()[0])
        # Its own pick may lie in another situation: apply its rule, the best predicted mean, to this one's trials.
        predictions = self.client.predict([trial.configuration | self.problem.situation for trial in self.trials])
        return self.trials[int(np.argmin([each["cost"][0] for each in predictions]))].configuration

    def _complete(self, index: int, trial: Trial) -> None:
        self.client.complete_trial(index, {"cost": (trial.mean, trial.standard_error)})


# The quickest first.
TUNERS: dict[str, Callable[[Problem], Tuner]] = {
    "random": Random,
    "best-elsewhere": BestElsewhere,
    "optuna-tpe": partial(Optuna, "TPESampler"),
    "optuna-gp": partial(Optuna, "GPSampler"),
    "scikit-optimize": ScikitOptimize,
    "ax": Ax,
}
