"""How well `active` maps the best quarter of public tables, against random sampling.

    ADAPTOR_REFERENCE_DATA=... python benchmarks/active.py [--seeds 10] [--tables x264 ...] [--noise 0.2]

For each seed, a random quarter of the table is held out, and both samplers choose among the rest. The error is the RMSE
at the held-out configurations that are in the table's best quarter: the same ones for both, and seen by neither. It is
of the logarithm, but for "own scale". "measured too" is over the whole best quarter, held out or not.
The first seed of each table goes through `adaptor.run` as a replay. The others call the strategy directly.
"""

from __future__ import annotations

import argparse
import csv
import math
import tempfile
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from bootstrap import resampled_means, with_interval
from histories import history_of
from search_problems import rows_of
from sklearn.ensemble import RandomForestRegressor

import adaptor
from adaptor.search.base import History
from adaptor.search.registry import strategy_for
from adaptor.search.space import Space
from adaptor.search.strategies.active.pool import features
from adaptor.study.situations import hashable_key

TABLES = ("storm-rs", "storm-wc3", "x264", "hsmgp", "gpu-convolution")
TRIALS, BATCH = 200, 20


@dataclass
class Table:
    configurations: list[dict]
    values: np.ndarray
    """NaN for a failed run."""

    @classmethod
    def read(cls, name: str) -> Table:
        rows = rows_of(f"{'tables' if name in TABLES else 'systems'}/{name}.csv")
        *names, metric = (column for column in rows[0] if column != "throughput")
        values = [math.nan if row[metric] == "" else row[metric] for row in rows]
        return cls([{name: row[name] for name in names} for row in rows], np.array(values, dtype=float))

    def part(self, rows: np.ndarray) -> Table:
        return Table([self.configurations[at] for at in rows], self.values[rows])

    def history(self, study: adaptor.Study) -> History:
        return history_of(study, self.configurations, map(math.log, self.values))

    def study(self, baseline: dict, seed: int, search: dict) -> dict:
        parameters = {
            name: {"type": "choice", "values": sorted({each[name] for each in self.configurations}), "baseline": value}
            for name, value in baseline.items()
        }
        return {
            "name": "table",
            "seed": seed,
            "parameters": parameters,
            "objective": {"metric": "cost", "transform": "log"},
            "search": {"strategy": "active", "budget": TRIALS, "batch": BATCH} | search,
            "sampling": {"samples": 1},
            "promotion": {"enabled": False},
        }


def sample_directly(study: adaptor.Study, pool: Table) -> Table:
    strategy, rows = strategy_for(study, pool.configurations), np.empty(0, dtype=int)
    places = {hashable_key(each): at for at, each in enumerate(pool.configurations)}
    while batch := strategy.propose(pool.part(rows).history(study)):
        rows = np.append(rows, [places[hashable_key(each.configuration)] for each in batch])
    return pool.part(rows)


def sample_in_a_run(definition: dict, pool: Table) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder) / "pool.csv"
        with trace.open("w", newline="") as file:
            writer = csv.DictWriter(file, [*pool.configurations[0], "cost"])
            writer.writeheader()
            for each, value in zip(pool.configurations, pool.values, strict=True):
                writer.writerow(each | {"cost": "" if math.isnan(value) else value})
        places = {"target": {"type": "replay", "path": str(trace)}, "store": {"type": "sqlite", "path": f"{folder}/db"}}
        trials = adaptor.run(adaptor.Study.model_validate(definition | places)).trials
    means = [math.nan if trial.mean is None else trial.mean for trial in trials]
    return Table([trial.configuration for trial in trials], np.array(means))


def scores(study: adaptor.Study, tried: Table, test: Table, good: np.ndarray, unseen: np.ndarray) -> dict[str, float]:
    """Both models are fitted to the logarithm."""
    assert len(tried.values) == TRIALS
    space, worked = Space(study.parameters), ~np.isnan(tried.values)
    trees, deviation = strategy_for(study, None).surface(tried.history(study)).predict(test.configurations)
    forest = RandomForestRegressor(random_state=study.seed)
    forest.fit(features(space, tried.configurations)[worked], np.log(tried.values[worked]))
    best, found = good & unseen, {"failed": float((~worked).sum())}
    for model, logs in (("trees", trees), ("forest", forest.predict(features(space, test.configurations)))):
        found[model] = math.sqrt(np.mean((logs - np.log(test.values))[best] ** 2))
        found[f"{model}, own scale"] = math.sqrt(np.mean((np.exp(logs) - test.values)[best] ** 2))
        found[f"{model}, measured too"] = math.sqrt(np.mean((logs - np.log(test.values))[good] ** 2))
    found["trees, all quarters"] = math.sqrt(np.mean((trees - np.log(test.values))[unseen] ** 2))
    found["covered"] = float(np.mean((np.abs(trees - np.log(test.values)) <= 2 * deviation)[unseen]))
    return found


def compare(table: Table, seed: int, noise: float, search: dict, run: bool) -> tuple[dict, dict]:
    """The scores of `active` and of random sampling."""
    random = np.random.default_rng([seed, len(table.values)])
    held_out, rest = np.split(random.permutation(len(table.values)), [len(table.values) // 4])
    pool = table.part(rest)
    pool = replace(pool, values=pool.values * random.lognormal(0, noise, len(rest)))
    definition = table.study(pool.configurations[np.argsort(pool.values)[len(rest) // 2]], seed, search)
    study = adaptor.Study.model_validate(definition)
    active = sample_in_a_run(definition, pool) if run else sample_directly(study, pool)
    good = table.values <= np.nanquantile(table.values, 0.25)
    rows = np.union1d(held_out[~np.isnan(table.values[held_out])], np.flatnonzero(good))
    test = table.part(rows), good[rows], np.isin(rows, held_out)
    return scores(study, active, *test), scores(study, pool.part(np.arange(TRIALS)), *test)


def ratio(pairs: np.ndarray) -> str:
    """Of the mean errors, with a 95% bootstrap interval over the seeds."""
    (draws,) = resampled_means([pairs])
    return with_interval(pairs[:, 0].mean() / pairs[:, 1].mean(), draws[:, 0] / draws[:, 1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tables", nargs="+", default=TABLES, help="also the names of the twelve systems")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--noise", type=float, default=0.0, help="the sigma of log-normal noise on each trial")
    parser.add_argument("--bias", type=float)
    options = parser.parse_args()
    search = {} if options.bias is None else {"bias": options.bias}
    errors = [model + kind for kind in ("", ", own scale", ", measured too") for model in ("trees", "forest")]
    errors.append("trees, all quarters")
    print(f"| table | {' | '.join(errors)} | within 2 sd | failed: active, random |\n" + "| --- " * 10 + "|")
    for name in options.tables:
        table, pairs = Table.read(name), defaultdict(list)
        for seed in range(options.seeds):
            active, random = compare(table, seed, options.noise, search, run=seed == 0)
            for score in active:
                pairs[score].append((active[score], random[score]))
        ratios = " | ".join(ratio(np.array(pairs[error])) for error in errors)
        covered, failed = np.mean(pairs["covered"], axis=0)[0], np.mean(pairs["failed"], axis=0)
        print(f"| {name} | {ratios} | {covered:.0%} | {failed[0]:.1f}, {failed[1]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
