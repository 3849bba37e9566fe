"""Runs Optuna's samplers on the twelve systems, for systems.py to print. Runs that are recorded already are skipped.

make peers
ADAPTOR_REFERENCE_DATA=FOLDER .venv-peers/bin/python benchmarks/systems_peers.py [--seeds 16] [--events 1000]
"""

from __future__ import annotations

import argparse
import os
from collections import defaultdict
from itertools import product

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
from systems_problems import HELD_OUT, TUNING, Problem, recorded

SAMPLERS = ("gp", "tpe", "random")


def run(problem: Problem, sampler: str, trials: int, events: int) -> None:
    """The baseline is the first trial, and the configuration with the best mean over its trials is chosen."""
    import optuna
    from optuna.distributions import CategoricalDistribution, IntDistribution

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    system, kind = problem.system, {"gp": optuna.samplers.GPSampler, "tpe": optuna.samplers.TPESampler}.get(sampler)
    space = {
        name: CategoricalDistribution(range(len(values)))
        if isinstance(values[0], str)
        else IntDistribution(0, len(values) - 1)
        for name, values in system.parameters.items()
    }
    random = optuna.samplers.RandomSampler(problem.seed)
    study = optuna.create_study(sampler=kind(seed=problem.seed, n_startup_trials=5) if kind else random)
    study.enqueue_trial(dict(zip(space, system.indexes_of(problem.baseline), strict=True)))
    means = defaultdict(list)
    for _ in range(trials):
        trial = study.ask(space)
        indexes = tuple(trial.params[name] for name in space)
        means[indexes].append(float(np.log(problem.measure(system.configuration(indexes), events // trials)).mean()))
        study.tell(trial, means[indexes][-1])
    best = min(means, key=lambda indexes: np.mean(means[indexes]))
    problem.record(f"optuna-{sampler}-{trials}", events, system.configuration(best), trials)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--trials", nargs="+", type=int, default=[20, 50, 100])
    parser.add_argument("--events", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=16)
    options, done = parser.parse_args(), recorded()
    for seed, name, sampler, trials in product(
        range(options.seeds), TUNING + HELD_OUT, options.samplers, options.trials
    ):
        if (f"optuna-{sampler}-{trials}", options.events, name, seed) not in done:
            run(Problem(name, seed), sampler, trials, options.events)


if __name__ == "__main__":
    main()
