"""Runs other tuners on the search benchmark's problems, and adds a line a run to .adaptor/benchmarks/search/.

    make peers
    ADAPTOR_REFERENCE_DATA=FOLDER .venv-peers/bin/python benchmarks/search_peers.py [TUNER ...] [--suite NAME]

Runs that are already recorded are skipped. Delete a tuner's file to run it afresh.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from functools import partial
from itertools import product
from time import process_time

# One thread for every tuner, so that their times compare. BLAS and torch read these on import.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
from search_peers_libraries import Ax, Optuna, ScikitOptimize
from search_peers_tuners import BestElsewhere, Random, Trial, Tuner
from search_problems import MODES, RESULTS, SEEDS, SUITES, Problem, load, record, runs_in

# The quickest first.
TUNERS: dict[str, Callable[[Problem], Tuner]] = {
    "random": Random,
    "best-elsewhere": BestElsewhere,
    "optuna-tpe": partial(Optuna, "TPESampler"),
    "optuna-gp": partial(Optuna, "GPSampler"),
    "scikit-optimize": ScikitOptimize,
    "ax": Ax,
}


def run(name: str, problem: Problem) -> None:
    tuner = TUNERS[name](problem)
    seconds = 0.0
    for _ in range(problem.budget):
        started = process_time()
        configuration = tuner.propose()
        seconds += process_time() - started
        logs = np.log(problem.trial(configuration))
        tuner.observe(Trial(configuration, float(logs.mean()), float(logs.std(ddof=1) / np.sqrt(len(logs)))))
    tried = [trial.configuration for trial in tuner.trials]
    record(problem, name, tuner.recommend(), tried, seconds / problem.budget)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tuners", nargs="*", metavar="TUNER", help=f"any of {', '.join(TUNERS)}; all by default")
    parser.add_argument("--seeds", type=int, default=len(SEEDS), help="how many seeds to run (default: %(default)s)")
    parser.add_argument("--suite", choices=SUITES, default="public", help="run search_tables.py first for the others")
    arguments = parser.parse_args()
    tables = SUITES[arguments.suite]
    if unknown := [name for name in arguments.tuners if name not in TUNERS]:
        parser.error(f"no tuner is called {unknown[0]}: choose from {', '.join(TUNERS)}")
    for name in arguments.tuners or TUNERS:
        done = runs_in(RESULTS)
        # Seed by seed, so that a run that is cut off still covers every table.
        for seed, table, mode in product(range(arguments.seeds), tables, MODES):
            if (name, mode, table, seed) not in done and (name, mode) != ("best-elsewhere", "cold"):
                run(name, load(table, mode, seed))
                print(f"{name}: {table}, {mode}, seed {seed}", flush=True)


if __name__ == "__main__":
    main()
