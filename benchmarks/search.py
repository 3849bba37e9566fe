"""How good a configuration each tuner finds, at what harm, and how long it thinks.

    ADAPTOR_REFERENCE_DATA=... python benchmarks/search.py [--strategies staged bayes paper] [--fresh] [--suite NAME]

It runs adaptor's strategies on the problems that the results folder does not hold yet, and prints the tables of all
tuners found there. With an empty `--strategies` it only prints.
"""

from __future__ import annotations

import argparse
import csv
import tempfile
import time
from collections import defaultdict
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from bootstrap import resampled_means, with_interval
from search_problems import MODES, RESULTS, SAMPLES, SEEDS, SUITES, Problem, load, record, runs_in

import adaptor
from adaptor.search.registry import strategy_for

BY_EVENTS = "staged-events"
"""`staged` with the same number of events, in trials that it sizes itself."""
STRATEGIES = ("staged", "bayes", "paper", BY_EVENTS)


def study_of(problem: Problem, strategy: str, folder: Path) -> adaptor.Study:
    trace = folder / "knowledge.csv"
    if problem.knowledge:
        with trace.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(problem.knowledge[0]))
            writer.writeheader()
            writer.writerows(problem.knowledge)
    parameters = {
        name: {"type": "choice", "values": values, "baseline": problem.baseline[name]}
        for name, values in problem.parameters.items()
    }
    sizes = {"search": {"strategy": strategy, "budget": problem.budget}, "sampling": {"samples": SAMPLES}}
    if strategy == BY_EVENTS:
        sizes = {"search": {"events": problem.budget * SAMPLES}}
    return adaptor.Study.model_validate(
        {
            "name": problem.table,
            "seed": problem.seed,
            "parameters": parameters,
            "objective": {"metric": problem.metric, "transform": "log"},
            "situation": {name: {} for name in problem.situation},
            "knowledge": {"traces": [str(trace)] if problem.knowledge else []},
            **sizes,
            "rollout": {"steps": [1.0]},
            "promotion": {"enabled": False},
            "store": {"type": "sqlite", "path": str(folder / "adaptor.db")},
        }
    )


def run(problem: Problem, strategy: str, results: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        study = study_of(problem, strategy, Path(folder))
        kind, seconds = type(strategy_for(study, None)), []
        propose = kind.propose

        def timed(self, history):
            start = time.process_time()
            proposal = propose(self, history)
            seconds.append(time.process_time() - start)
            return proposal

        with patch.object(kind, "propose", timed):
            result = adaptor.run(study, problem.measure)
    tried, sizes = [trial.configuration for trial in result.trials], [trial.samples for trial in result.trials]
    record(problem, strategy, result.best or problem.baseline, tried, float(np.mean(seconds)), results, sizes)


def mean_score(by_table: dict[str, list[dict]], score: str, digits: int) -> str:
    """The mean of the tables' means, and a 95% bootstrap interval over each table's seeds."""
    scores = [np.array([run[score] for run in runs]) for runs in by_table.values()]
    return with_interval(np.mean([each.mean() for each in scores]), np.mean(resampled_means(scores), axis=0), digits)


def print_tables(results: Path, tables: tuple[str, ...]) -> None:
    for mode in MODES:
        tuners: dict[str, dict[str, list[dict]]] = defaultdict(lambda: defaultdict(list))
        for (tuner, its_mode, table, _), line in runs_in(results).items():
            if its_mode == mode and table in tables:
                tuners[tuner][table].append(line)
        print(f"\n| {mode} | runs | regret | harm | seconds a proposal |\n" + "| --- " * 5 + "|")
        for tuner, by_table in tuners.items():
            scores = [mean_score(by_table, *each) for each in (("regret", 3), ("harm", 1), ("seconds", 3))]
            print(f"| {tuner} | {sum(map(len, by_table.values()))} | {' | '.join(scores)} |")
        print(f"\n| {mode}: regret, harm | {' | '.join(tables)} |\n" + "| --- " * (len(tables) + 1) + "|")
        for tuner, by_table in tuners.items():
            print(f"| {tuner} | {' | '.join(_means(by_table.get(table)) for table in tables)} |")


def _means(runs: list[dict] | None) -> str:
    if not runs:
        return "-"
    return f"{np.mean([run['regret'] for run in runs]):.3f}, {np.mean([run['harm'] for run in runs]):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--strategies", nargs="*", choices=STRATEGIES, default=STRATEGIES)
    parser.add_argument("--seeds", type=int, default=len(SEEDS))
    parser.add_argument("--results", type=Path, default=RESULTS)
    parser.add_argument("--fresh", action="store_true", help="drop these strategies' earlier results")
    parser.add_argument("--suite", choices=SUITES, default="public", help="run search_tables.py first for the others")
    options = parser.parse_args()
    tables = SUITES[options.suite]
    for strategy in options.strategies if options.fresh else ():
        (options.results / f"{strategy}.jsonl").unlink(missing_ok=True)
    done = runs_in(options.results)
    for strategy, seed, mode, table in product(options.strategies, range(options.seeds), MODES, tables):
        if (strategy, mode, table, seed) not in done:
            run(load(table, mode, seed), strategy, options.results)
    print_tables(options.results, tables)


if __name__ == "__main__":
    main()
