"""The search benchmark's tuning problems: public tables of real systems, with noise added.

It needs only numpy, so that other tuners can import it from a venv of their own:

    problem = load("x264", "warm", seed=0)
    tried = [...]  # each scored by problem.trial(configuration)
    record(problem, "my-tuner", chosen, tried, seconds_a_proposal)
"""

from __future__ import annotations

import csv
import json
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import repeat
from pathlib import Path

import numpy as np

Value = int | float | str
Row = dict[str, Value]

# The situation's column, the situation to tune, and the metric to minimise.
TABLES = {
    "storm-rs": ("message_size", 10000, "latency"),
    "storm-wc3": ("splitters", 3, "latency"),
    "x264": ("ref", 5, "seconds"),
    "hsmgp": ("cores", 2, "milliseconds"),
}
# search_tables.py measures these. Choose no setting by the held-out ones.
RUGGED = {"sqlite": ("row_bytes", 400), "xz": ("step", 10), "sgd": ("examples", 400), "ode": ("damping", 4)}
HELD_OUT = {
    "deflate": ("images", 100),
    "network": ("examples", 400),
    "lowpass": ("noise", 4),
    "evolution": ("width", 5),
}
SUITES = {"public": tuple(TABLES), "rugged": tuple(RUGGED), "held-out": tuple(HELD_OUT)}
BUDGETS = {"cold": 20, "warm": 5}
MODES = tuple(BUDGETS)
SEEDS = range(10)
SAMPLES = 50
SIGMA = 0.2
MOST_KNOWLEDGE = 64
RESULTS = Path(".adaptor/benchmarks/search")
MEASURED = Path(".adaptor/benchmarks/tables")
_METRICS = {"throughput", "latency", "seconds", "milliseconds", "cost"}


@dataclass
class Problem:
    table: str
    mode: str
    seed: int
    metric: str
    situation: Row
    """The one to tune."""
    parameters: dict[str, list[Value]]
    """Each one's values, sorted. Numbers are ordered, names are not."""
    baseline: Row
    knowledge: list[Row]
    """Rows of the table, each with the parameters, the situation and the metric. Empty when cold."""
    budget: int
    costs: dict[tuple[Value, ...], float]
    """The true values, for scoring only."""
    _noise: dict[tuple[Value, ...], np.random.Generator] = field(default_factory=dict)

    def cost(self, configuration: Mapping[str, Value]) -> float:
        return self.costs[self._key(configuration)]

    def measure(self, configuration: Mapping[str, Value]) -> Row:
        """One event. A configuration's nth event is the same for every tuner, whenever it asks."""
        key = self._key(configuration)
        if key not in self._noise:
            places = [values.index(value) for values, value in zip(self.parameters.values(), key, strict=True)]
            self._noise[key] = np.random.default_rng([self.seed, MODES.index(self.mode), *places])
        return {self.metric: self.costs[key] * self._noise[key].lognormal(0, SIGMA), **self.situation}

    def trial(self, configuration: Mapping[str, Value]) -> list[float]:
        """The metric of a trial's events."""
        return [float(self.measure(configuration)[self.metric]) for _ in range(SAMPLES)]

    def regret(self, chosen: Mapping[str, Value]) -> float:
        best = min(self.costs.values())
        return math.log(self.cost(chosen) / best) / math.log(self.cost(self.baseline) / best)

    def harm(self, tried: Iterable[Mapping[str, Value]], sizes: Iterable[int] | None = None) -> float:
        """The summed excess cost of the trials that are worse than the baseline, in units of a baseline trial."""
        excess = (max(self.cost(each) / self.cost(self.baseline) - 1, 0.0) for each in tried)
        return sum(each * size / SAMPLES for each, size in zip(excess, sizes or repeat(SAMPLES), strict=False))

    def _key(self, configuration: Mapping[str, Value]) -> tuple[Value, ...]:
        return tuple(configuration[name] for name in self.parameters)


def load(table: str, mode: str, seed: int) -> Problem:
    """A fresh problem for one run."""
    column, situation, metric = TABLES.get(table) or (*(RUGGED | HELD_OUT)[table], "cost")
    rows = rows_of(f"tables/{table}.csv") if table in TABLES else _read(MEASURED / f"{table}.csv")
    rows = [row for row in rows if table != "hsmgp" or row["pre"] != 0]
    names = [name for name in rows[0] if name != column and name not in _METRICS]
    parameters = {name: sorted({row[name] for row in rows}) for name in names}
    here = sorted((row for row in rows if row[column] == situation), key=lambda row: row[metric])
    costs = {tuple(row[name] for name in names): float(row[metric]) for row in here}
    baseline = {name: here[len(here) // 2][name] for name in names}
    design = _factorial([row for row in rows if row[column] != situation], parameters, column, seed)
    knowledge = [{name: row[name] for name in (*names, column, metric)} for row in design] if mode == "warm" else []
    return Problem(
        table, mode, seed, metric, {column: situation}, parameters, baseline, knowledge, BUDGETS[mode], costs
    )


def record(
    problem: Problem,
    tuner: str,
    chosen: Mapping[str, Value],
    tried: Iterable[Mapping[str, Value]],
    seconds: float,
    folder: Path = RESULTS,
    sizes: Iterable[int] | None = None,
) -> None:
    """Adds a run's line to the tuner's file. `seconds` is the mean time that a proposal took."""
    line = {"tuner": tuner, "table": problem.table, "mode": problem.mode, "seed": problem.seed}
    scores = {"regret": problem.regret(chosen), "harm": problem.harm(tried, sizes), "seconds": seconds}
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{tuner}.jsonl").open("a") as file:
        file.write(json.dumps(line | scores) + "\n")


def runs_in(results: Path) -> dict[tuple[str, str, str, int], dict]:
    lines = [json.loads(line) for path in sorted(results.glob("*.jsonl")) for line in path.read_text().splitlines()]
    return {(line["tuner"], line["mode"], line["table"], line["seed"]): line for line in lines}


def rows_of(name: str) -> list[Row]:
    folder = os.environ.get("ADAPTOR_REFERENCE_DATA")
    if not folder:
        raise SystemExit("Skipped: ADAPTOR_REFERENCE_DATA does not name the folder of reference measurements.")
    return _read(Path(folder) / name)


@cache
def _read(path: Path) -> list[Row]:
    with path.open(newline="") as file:
        return [{column: _value(text) for column, text in row.items()} for row in csv.DictReader(file)]


def _value(text: str) -> Value:
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number


def _factorial(rows: list[Row], parameters: dict[str, list[Value]], column: str, seed: int) -> list[Row]:
    """In each situation: both ends of each number and every level of each name, or a random part of that."""
    ends = {name: (values[0], values[-1]) for name, values in parameters.items() if not isinstance(values[0], str)}
    designs: dict[Value, list[Row]] = defaultdict(list)
    for row in rows:
        if all(row[name] in pair for name, pair in ends.items()):
            designs[row[column]].append(row)
    random = np.random.default_rng(seed)
    return [design[at] for design in designs.values() for at in random.permutation(len(design))[:MOST_KNOWLEDGE]]
