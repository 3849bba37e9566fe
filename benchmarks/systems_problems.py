"""Tuning problems on twelve measured configuration spaces of real software, and their scores. It needs only numpy."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
from search_problems import SIGMA, Row, Value, rows_of

TUNING = ("7z", "deeparch", "llvm-16", "postgresql", "ss-t", "storm-d")
HELD_OUT = ("apache", "hsqldb", "noc", "ss-q", "storm-a", "x264-flags")
"""Choose no setting by these."""
RESULTS = Path(".adaptor/benchmarks/systems")


class System:
    def __init__(self, name: str) -> None:
        rows = rows_of(f"systems/{name}.csv")
        self.name, self.costs = name, np.array([row["cost"] for row in rows], dtype=float)
        self.parameters = {key: sorted({row[key] for row in rows}) for key in rows[0] if key != "cost"}
        self.indexes = np.array([self.indexes_of(row) for row in rows])
        self._known = dict(zip(map(tuple, self.indexes.tolist()), self.costs.tolist(), strict=True))

    def indexes_of(self, configuration: Mapping[str, Value]) -> tuple[int, ...]:
        return tuple(values.index(configuration[key]) for key, values in self.parameters.items())

    def configuration(self, indexes: tuple[int, ...]) -> Row:
        return {key: values[at] for (key, values), at in zip(self.parameters.items(), indexes, strict=True)}

    def cost(self, configuration: Mapping[str, Value]) -> float:
        """A configuration that was not measured costs what the nearest measured one does."""
        if (indexes := self.indexes_of(configuration)) not in self._known:
            steps, levels = np.abs(self.indexes - indexes), self.parameters.values()
            is_name, spans = [isinstance(each[0], str) for each in levels], [len(each) - 1 for each in levels]
            self._known[indexes] = float(self.costs[np.where(is_name, steps > 0, steps / spans).sum(axis=1).argmin()])
        return self._known[indexes]


system = cache(System)


class Problem:
    """One run on a system. It counts the events and their harm."""

    def __init__(self, name: str, seed: int) -> None:
        self.system, self.seed = system(name), seed
        costs = self.system.costs
        order = np.argsort(costs, kind="stable")
        order = order[costs[order] >= 1.1 * costs.min()]
        drawn = order[int(np.random.default_rng(seed).uniform(0.1, 0.6) * len(order))]
        self.baseline, self._baseline_cost = self.system.configuration(self.system.indexes[drawn]), costs[drawn]
        self.events, self._excess = 0, 0.0
        self._noise: dict[tuple[int, ...], np.random.Generator] = {}

    def measure(self, configuration: Mapping[str, Value], count: int) -> np.ndarray:
        """A configuration's nth event is the same for every tuner, whenever it asks."""
        indexes, cost = self.system.indexes_of(configuration), self.system.cost(configuration)
        if indexes not in self._noise:
            self._noise[indexes] = np.random.default_rng([self.seed, *indexes])
        self.events += count
        self._excess += count * max(cost / self._baseline_cost - 1, 0.0)
        return cost * self._noise[indexes].lognormal(0, SIGMA, count)

    def scores(self, chosen: Mapping[str, Value]) -> dict[str, float]:
        best = self.system.costs.min()
        return {
            "regret": math.log(self.system.cost(chosen) / best) / math.log(self._baseline_cost / best),
            "harm": self._excess / self.events,
            "used": self.events,
            "changed": sum(chosen[key] != value for key, value in self.baseline.items()),
        }

    def record(self, tuner: str, events: int, chosen: Mapping[str, Value], trials: int) -> None:
        line = {"tuner": tuner, "events": events, "system": self.system.name, "seed": self.seed, "trials": trials}
        RESULTS.mkdir(parents=True, exist_ok=True)
        with (RESULTS / f"{tuner}.jsonl").open("a") as file:
            file.write(json.dumps(line | self.scores(chosen)) + "\n")


def recorded() -> dict[tuple[str, int, str, int], dict]:
    lines = [json.loads(line) for path in sorted(RESULTS.glob("*.jsonl")) for line in path.read_text().splitlines()]
    return {(line["tuner"], line["events"], line["system"], line["seed"]): line for line in lines}
