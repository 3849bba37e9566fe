"""What the search benchmark's peers share, and the two that need no library. All minimise the metric's mean log."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable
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


class BestElsewhere(Tuner):
    """Tries the known configurations that beat the average elsewhere, best first, and again if they run out."""

    def propose(self) -> Row:
        by_situation: dict[Value, list[Trial]] = defaultdict(list)
        for trial in self.known:
            by_situation[trial.configuration[self.column]].append(trial)
        gaps: dict[tuple[Value, ...], list[float]] = defaultdict(list)
        for trials in by_situation.values():
            centre = float(np.mean([trial.mean for trial in trials]))
            for trial in trials:
                gaps[tuple(trial.configuration[name] for name in self.problem.parameters)].append(trial.mean - centre)
        good = [values for values in gaps if np.mean(gaps[values]) <= 0]
        ranked = sorted(good, key=lambda values: np.mean(gaps[values]))
        return dict(zip(self.problem.parameters, ranked[len(self.trials) % len(ranked)], strict=True))
