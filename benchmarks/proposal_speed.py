"""The processor time of one proposal after 100 trials of 30 parameters, beside that of scikit-optimize."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import median

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

import adaptor
from adaptor.search.base import Allowance, History, TrialOutcome
from adaptor.search.registry import strategy_for
from adaptor.stats.summary import Summary

PARAMETERS, TRIALS, TIMED, EVENTS = 30, 100, 15, 10_000


def seconds_of(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def search(strategy: str) -> tuple[list[float], History]:
    """Runs a search in which two parameters matter. Returns the times of its last proposals, and its history."""
    parameters = {f"x{at}": {"type": "float", "low": 0, "high": 1, "baseline": 0.8} for at in range(PARAMETERS)}
    tables = {"search": {"strategy": strategy, "events": EVENTS}, "rollout": {"steps": [1.0]}}
    study = adaptor.Study(name="speed", parameters=parameters, objective={"metric": "y"}, **tables)
    tuner, random, seconds = strategy_for(study, None), np.random.default_rng(0), []
    history = History({}, study.baseline, Summary(), (), (), allowance=Allowance(EVENTS, 2))
    while len(history.trials) < TRIALS + TIMED:
        start = time.process_time()
        (proposal,) = tuner.propose(history)
        seconds.append(time.process_time() - start)
        tried, size = proposal.configuration, min(proposal.samples, 20)
        mean = 1 + (tried["x0"] - 0.14) ** 2 + 0.6 * (tried["x1"] - 0.4) ** 2
        summary = Summary.of(mean * random.lognormal(0, 0.2, size))
        outcome = TrialOutcome(tried, proposal.phase, proposal.stage, "completed", summary, None, False)
        left = Allowance(history.allowance.left - size, 2)
        history = replace(history, trials=(*history.trials, outcome), asked=(*history.asked, tried), allowance=left)
    return seconds[-TIMED:], history


def reference(history: History) -> float:
    from skopt import Optimizer

    warnings.simplefilter("ignore")
    trials, optimizer = history.trials[:TRIALS], Optimizer([(0.0, 1.0)] * PARAMETERS, random_state=0)
    points, values = [list(each.configuration.values()) for each in trials], [each.summary.mean for each in trials]
    return seconds_of(partial(optimizer.tell, points, values))


def main() -> None:
    runs = {strategy: search(strategy) for strategy in ("staged", "bayes")}
    peer = reference(runs["staged"][1])
    print(f"scikit-optimize: {1000 * peer:.0f} ms")
    for strategy, (seconds, _) in runs.items():
        typical = median(seconds)
        print(
            f"{strategy}: median {1000 * typical:.0f} ms, at most {1000 * max(seconds):.0f}; ratio {typical / peer:.3f}"
        )


if __name__ == "__main__":
    main()
