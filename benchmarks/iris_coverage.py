"""How often the 95% interval of `adaptor predict` holds the true value, after `iris` and after random trials.

ADAPTOR_REFERENCE_DATA=... python benchmarks/iris_coverage.py
"""

from __future__ import annotations

import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from histories import history_of
from iris import configurations, outcome, searched, study_of
from iris_systems import System, systems

import adaptor
from adaptor.search.surfaces import surface_of
from adaptor.traces.reader import Trace

BUDGETS = {1: (8, 12, 20), 2: (16, 24, 48), 3: (36, 72)}
NOISES = {"no noise": (0.0, 1), "noise, 1 event": (0.03, 1), "noise, 5 events": (0.07, 5)}
"""An event's standard deviation as a part of the response's range, and the events of a trial."""
SEEDS = 3
TABLE_TRIALS = (20, 100, 1000)


def standard_errors(system: System, noise: float, samples: int, seed: int) -> list[np.ndarray]:
    """For each budget, the errors at the configurations that were not tried, in standard deviations."""
    random, budgets = np.random.default_rng(seed), BUDGETS[system.width]
    study = study_of(system, budget=budgets[-1])
    history = searched(study, lambda each: outcome(system, each, random.normal(0, noise, samples)))
    checked, found = configurations(system, system.rows), []
    for budget in budgets:
        value, sd = surface_of(study, None, replace(history, trials=history.trials[:budget])).predict(checked)
        new = [each not in history.asked[:budget] for each in checked]
        found.append((np.abs(value - system.truth) / np.maximum(sd, 1e-12))[new])
    return found


def on_a_table(path: Path) -> list[str]:
    """The Gaussian process of the other strategies, on the logarithm of a table's last column."""
    trace = Trace(path)
    *names, metric = (name for name in trace.columns if name != "throughput")  # another result, not a setting
    rows = [row for _, row in trace.rows([*names, metric]) if row[-1]]
    table, truth = [dict(zip(names, row, strict=False)) for row in rows], np.log([row[-1] for row in rows])
    levels = {name: list(dict.fromkeys(each[name] for each in table)) for name in names}
    parameters = {name: {"type": "choice", "values": values, "baseline": values[0]} for name, values in levels.items()}
    study = adaptor.Study.model_validate({"name": "table", "parameters": parameters, "objective": {"metric": metric}})
    cells = []
    for count in (each for each in TABLE_TRIALS if each < len(table)):
        errors = []
        for seed in range(SEEDS):
            order = np.random.default_rng(seed).permutation(len(table))
            tried, checked = order[:count], order[count : count + 500]
            surface = surface_of(study, None, history_of(study, [table[at] for at in tried], truth[tried]))
            value, sd = surface.predict([table[at] for at in checked])
            errors += list(np.abs(value - truth[checked]) / sd)
        cells.append(f"{np.mean(np.array(errors) <= 1.96):.0%}, {np.median(errors):.2f}")
    return cells


def main() -> None:
    print("Each cell: the mean coverage, the worst system's, and the median error in standard deviations (0.67).\n")
    print(f"| systems | {' | '.join(NOISES)} |\n" + "| --- " * (1 + len(NOISES)) + "|")
    groups = defaultdict(list)
    for system in systems():
        groups[system.name if system.levels else f"{system.width}-dimensional"].append(system)
    for name, group in groups.items():
        cells = []
        # The measured systems have their own noise.
        for noise, samples in list(NOISES.values())[: 1 if group[0].levels else None]:
            seeds = range(SEEDS if noise else 1)
            errors = [
                np.concatenate([each for seed in seeds for each in standard_errors(system, noise, samples, seed)])
                for system in group
            ]
            covered = [np.mean(each <= 1.96) for each in errors]
            cells.append(f"{np.mean(covered):.0%}, {min(covered):.0%}, {np.median(np.concatenate(errors)):.2f}")
        print(f"| {name} | {' | '.join(cells + [''] * (len(NOISES) - len(cells)))} |", flush=True)
    if folder := os.environ.get("ADAPTOR_REFERENCE_DATA"):
        print(f"\n| table | {' | '.join(f'{count} trials' for count in TABLE_TRIALS)} |\n" + "| --- " * 4 + "|")
        for path in sorted(Path(folder, "tables").glob("*.csv")):
            print(f"| {path.stem} | {' | '.join(on_a_table(path))} |", flush=True)


if __name__ == "__main__":
    main()
