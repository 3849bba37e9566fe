"""Factorial designs over a study's parameters: both ends of each number, and every level of each categorical."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from adaptor.core.configuration import Configuration, Value
from adaptor.errors import InputError
from adaptor.search.combinations import Combinations
from adaptor.search.space import spaced_values
from adaptor.stats.designs.factorial import fractional_factorial, full_factorial, plackett_burman
from adaptor.study.conditions import Conditions
from adaptor.study.parameters import Parameter

MAX_FULL_DESIGN = 65_536


class FactorialDesigns:
    def __init__(
        self, parameters: Mapping[str, Parameter], seed: int, levels: Mapping[str, list[Value]] | None = None
    ) -> None:
        """`levels` replaces the default levels of the parameters that it names."""
        self._seed = seed
        self._levels: dict[str, list[Value]] = {}
        self._conditions = Conditions(parameters)
        for name, parameter in parameters.items():
            values = spaced_values(parameter, 2)
            ends = [values[0], values[-1]] if parameter.ordered and len(values) > 2 else values
            self._levels[name] = self._conditions.with_activating(name, (levels or {}).get(name, ends))
        self._two_level = [name for name, levels in self._levels.items() if len(levels) == 2]
        self._multi_level = [name for name, levels in self._levels.items() if len(levels) > 2]
        self._combinations = Combinations(self._levels, self._conditions)
        self.full_size = self._combinations.size
        self.min_runs = 1 + sum(len(levels) - 1 for levels in self._levels.values())
        """The number of runs that is needed to estimate all main effects."""

    def full(self) -> list[Configuration]:
        if self.full_size > MAX_FULL_DESIGN:
            raise InputError(f'search.design: the full design has {self.full_size:,} runs. Use "fractional".')
        if self._conditions:
            order = np.random.default_rng(self._seed).permutation(self.full_size)
            return [self._combinations.at(run) for run in order.tolist()]
        rows = full_factorial([len(levels) for levels in self._levels.values()])
        return self._shuffled(dict(zip(self._levels, rows.T, strict=True)), len(rows))

    def fractional(self, max_runs: int) -> list[Configuration]:
        """The largest fractional design with at most `max_runs` runs, or else the smallest one that exists."""
        runs = 2 ** max(int(math.log2(max(max_runs, 1))), math.ceil(math.log2(self.min_runs)))
        if runs >= self.full_size:
            return self.full()
        distinct = min(runs, 2 ** len(self._two_level))
        if not self._two_level:
            return self._completed(np.zeros((runs, 0), dtype=np.int8))
        return self._completed(np.tile(fractional_factorial(len(self._two_level), distinct), (runs // distinct, 1)))

    def plackett_burman(self) -> list[Configuration]:
        rows = plackett_burman(max(self.min_runs - 1, 1))
        return self.full() if len(rows) >= self.full_size else self._completed(rows[:, : len(self._two_level)])

    def _completed(self, rows: np.ndarray) -> list[Configuration]:
        """Adds the parameters with more than two levels to a two-level design.

        Each gets the balanced column, out of 200 random ones, that is best by D-optimality.
        """
        random = np.random.default_rng(self._seed)
        columns = dict(zip(self._two_level, rows.T, strict=True))
        known = np.column_stack([np.ones(len(rows)), rows])
        for name in self._multi_level:
            count = len(self._levels[name])
            options = [random.permutation(len(rows)) % count for _ in range(200)]
            matrices = [np.column_stack([known, np.eye(count)[option][:, 1:]]) for option in options]
            best = int(np.argmax([np.linalg.det(matrix.T @ matrix) for matrix in matrices]))
            columns[name], known = options[best], matrices[best]
        return self._shuffled(columns, len(rows))

    def _shuffled(self, columns: Mapping[str, np.ndarray], runs: int) -> list[Configuration]:
        """The runs in random order, so that drift is not mistaken for an effect."""
        return [
            {name: levels[columns[name][run] if name in columns else 0] for name, levels in self._levels.items()}
            for run in np.random.default_rng(self._seed).permutation(runs).tolist()
        ]
