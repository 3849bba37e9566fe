"""scikit-optimize, Optuna and Ax as tuners of the search benchmark, with their defaults wherever they have one."""

from __future__ import annotations

import logging
import warnings

import numpy as np
from search_peers_tuners import Trial, Tuner
from search_problems import Problem, Row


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
        kinds = {
            name: float if float in map(type, values) else type(values[0]) for name, values in self.features.items()
        }
        self.client.configure_experiment(
            [
                ChoiceParameterConfig(
                    name, list(map(kind, self.features[name])), kind.__name__, is_ordered=kind is not str
                )
                for name, kind in kinds.items()
            ]
        )
        self.client.configure_optimization(objective="-cost")
        # With knowledge, none of the few trials should go to the centre of the space.
        self.client.configure_generation_strategy(
            initialization_random_seed=problem.seed, initialize_with_center=not self.known
        )
        for trial in self.known:
            typed = {name: kinds[name](value) for name, value in trial.configuration.items()}
            self._complete(self.client.attach_trial(typed), trial)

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
