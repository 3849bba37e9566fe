"""The regret of `grasp` after 50 jobs on tables of real systems, as a ratio to that of random search.

    ADAPTOR_REFERENCE_DATA=... python benchmarks/grasp.py [--seeds 40] [--noisy] [--exploitation 0 0.5 1]

Every column of a table is a parameter, and a job reads its row once. With `--noisy` the situation is fixed as in the
search benchmark, and a job is 50 events with log-normal noise. Each `--exploitation` adds a run with `plan = "auto"`.
"""

from __future__ import annotations

import argparse
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from bootstrap import resampled_means, with_interval
from search_problems import SAMPLES, SIGMA, TABLES, Row, Value, rows_of

import adaptor

JOBS = 50
RANDOM_RUNS = 20_000
METRICS = {table: metric for table, (_, _, metric) in TABLES.items()} | {"gpu-convolution": "milliseconds"}


@dataclass
class Table:
    names: list[str]
    costs: dict[tuple[Value, ...], float]
    """Infinite where the run failed."""
    noisy: bool

    @classmethod
    def load(cls, name: str, noisy: bool) -> Table:
        rows, metric = rows_of(f"{'tables' if name in METRICS else 'systems'}/{name}.csv"), METRICS.get(name, "cost")
        column, situation, _ = TABLES[name] if noisy and name in TABLES else (None, None, None)
        rows = [row for row in rows if row.get(column) == situation and not (column and row.get("pre") == 0)]
        names = [each for each in rows[0] if each not in (column, metric, "throughput")]
        return cls(names, {tuple(row[each] for each in names): row[metric] or math.inf for row in rows}, noisy)

    def regret(self, cost: float | np.ndarray) -> float | np.ndarray:
        measured = sorted(each for each in self.costs.values() if each < math.inf)
        return np.log(cost / measured[0]) / math.log(measured[len(measured) // 2] / measured[0])

    def random_regrets(self) -> np.ndarray:
        """Random search runs distinct rows, and chooses the best measured mean."""
        random, costs = np.random.default_rng(0), np.array(list(self.costs.values()))
        tried = np.array([random.choice(costs, JOBS, replace=False) for _ in range(RANDOM_RUNS)])
        seen = np.log(tried) + random.normal(0, self.noisy * SIGMA / math.sqrt(SAMPLES), tried.shape)
        return self.regret(tried[np.arange(RANDOM_RUNS), seen.argmin(axis=1)])

    def grasp_regret(self, seed: int, search: dict) -> float:
        random = np.random.default_rng(seed)

        def measure(configuration: Row) -> Row:
            cost = self.costs[tuple(configuration[name] for name in self.names)]
            return {"cost": cost * random.lognormal(0, self.noisy * SIGMA)}

        with tempfile.TemporaryDirectory() as folder:
            tables = {"search": {"strategy": "grasp", "budget": JOBS, **search}, "seed": seed}
            tables["store"] = {"type": "sqlite", "path": f"{folder}/adaptor.db"}
            if self.is_sparse:
                tables["target"] = {"type": "replay", "path": self.recorded(Path(folder), random)}
            study = adaptor.Study.model_validate(self.definition | tables)
            result = adaptor.run(study, None if self.is_sparse else measure)
        assert len(result.trials) == JOBS
        return self.regret(self.costs[tuple(result.best[name] for name in self.names)])

    @property
    def values(self) -> list[list[Value]]:
        return [sorted(set(column)) for column in zip(*self.costs, strict=True)]

    @property
    def is_sparse(self) -> bool:
        """Then it is replayed, so that both searches choose among the same rows."""
        return len(self.costs) < math.prod(map(len, self.values))

    @property
    def definition(self) -> dict:
        median = sorted(self.costs, key=self.costs.get)[len(self.costs) // 2]
        return {
            "name": "grasp",
            "parameters": {
                name: {"type": "choice", "values": values, "baseline": baseline}
                for name, values, baseline in zip(self.names, self.values, median, strict=True)
            },
            "objective": {"metric": "cost", "transform": "log"},
            "sampling": {"samples": SAMPLES if self.noisy and not self.is_sparse else 1},
            "promotion": {"enabled": False},
        }

    def recorded(self, folder: Path, random: np.random.Generator) -> str:
        """A row a configuration, with the noise that the mean of a job's events would have."""
        noise = random.lognormal(0, self.noisy * SIGMA / math.sqrt(SAMPLES), len(self.costs))
        lines = [",".join([*self.names, "cost"])]
        for (key, cost), factor in zip(self.costs.items(), noise, strict=True):
            lines.append(",".join(map(str, [*key, cost * factor if cost < math.inf else ""])))
        (folder / "table.csv").write_text("\n".join(lines) + "\n")
        return str(folder / "table.csv")


def ratio(regrets: list[np.ndarray], baselines: list[float]) -> str:
    """Of the mean regrets over these tables, with a 95% bootstrap interval over each table's seeds."""
    total = sum(baselines)
    return with_interval(sum(each.mean() for each in regrets) / total, sum(resampled_means(regrets)) / total)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--tables", nargs="+", default=list(METRICS), help="also the names of the twelve systems")
    parser.add_argument("--noisy", action="store_true")
    parser.add_argument("--exploitation", type=float, nargs="*", default=[])
    parser.add_argument("--warn-after", type=float, help="by default the strategy's own")
    parser.add_argument("--only-plans", action="store_true", help="leave out the run without a plan")
    options = parser.parse_args()
    early = {} if options.warn_after is None else {"warn_after": options.warn_after}
    searches = {} if options.only_plans else {"no plan": {}}
    searches |= {f"plan at {at:g}": {"plan": "auto", "exploitation": at, **early} for at in options.exploitation}
    tables = [Table.load(name, options.noisy) for name in options.tables]
    baselines = [float(table.random_regrets().mean()) for table in tables]
    print(f"| | {' | '.join(options.tables)} | all |\n" + "| --- " * (len(tables) + 2) + "|")
    print(f"| random search's regret | {' | '.join(f'{each:.3f}' for each in [*baselines, np.mean(baselines)])} |")
    for label, search in searches.items():
        regrets = [np.array([table.grasp_regret(seed, search) for seed in range(options.seeds)]) for table in tables]
        cells = [ratio([each], [baseline]) for each, baseline in zip(regrets, baselines, strict=True)]
        print(f"| {label} | {' | '.join(cells)} | {ratio(regrets, baselines)} |", flush=True)


if __name__ == "__main__":
    main()
