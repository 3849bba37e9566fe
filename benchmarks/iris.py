"""The error reduction of `iris` against equal distances, as the paper defines it.

    ADAPTOR_REFERENCE_DATA=... python benchmarks/iris.py [--alpha 0.5] [--guess] [--not-a-knot]

It exits with 1 if, on a load curve, iris with either spline gains less than 1.0 on single-stage with the cubic.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product
from math import prod

import numpy as np
from iris_systems import System, systems

import adaptor
import adaptor.search.strategies.iris.spline
from adaptor.core.configuration import Configuration
from adaptor.search.base import History, TrialOutcome
from adaptor.search.registry import strategy_for
from adaptor.search.surfaces import surface_of
from adaptor.stats.summary import Summary

BUDGETS = {1: range(4, 21), 2: range(10, 51), 3: range(28, 126)}
TARGET = 1.0


def study_of(system: System, **search: object) -> adaptor.Study:
    axis = {"type": "int", "high": system.levels - 1} if system.levels else {"type": "float", "high": 1}
    return adaptor.Study.model_validate(
        {
            "name": "benchmark",
            "parameters": {name: {"low": 0, "baseline": 0, **axis} for name in "abc"[: system.width]},
            "objective": {"metric": "y"},
            "search": {"strategy": "iris", **search},
        }
    )


def configurations(system: System, rows: np.ndarray) -> list[Configuration]:
    values = np.round(rows * (system.levels - 1)).astype(int) if system.levels else rows
    return [dict(zip("abc", row, strict=False)) for row in values.tolist()]


def outcome(system: System, configuration: Configuration, noise: np.ndarray | float = 0.0) -> TrialOutcome:
    value = system.at([each / (system.levels - 1 if system.levels else 1) for each in configuration.values()])
    return TrialOutcome(configuration, "search", (), "completed", Summary.of(np.atleast_1d(value + noise)), None, False)


def searched(study: adaptor.Study, measure: Callable[[Configuration], TrialOutcome]) -> History:
    strategy, history = strategy_for(study, None), History({}, study.baseline, Summary(), (), ())
    while len(history.asked) < strategy.budget:
        (proposal,) = strategy.propose(history)
        trials, asked = (*history.trials, measure(proposal.configuration)), (*history.asked, proposal.configuration)
        history = replace(history, trials=trials, asked=asked)
    return history


def layouts(width: int) -> tuple[dict[int, list[tuple[int, ...]]], dict[int, list[tuple[int, ...]]]]:
    """For each budget, the grids of single-stage and of multi-stage.

    Single-stage spends it all on one grid with at least three values a parameter. Multi-stage starts from three, and
    pays for every round: it either adds a value to each parameter and measures anew, or halves every interval.
    """
    single: dict[int, list[tuple[int, ...]]] = {}
    for shape in product(range(3, BUDGETS[width].stop // 3 ** (width - 1) + 1), repeat=width):
        if prod(shape) in BUDGETS[width]:
            single.setdefault(prod(shape), []).append(shape)
    multi: dict[int, list[tuple[int, ...]]] = {}
    for rounds in (range(3, 21), (3, 5, 9, 17)):
        paid: set[tuple[float, ...]] = set()
        for points in rounds:
            paid |= set(product(np.linspace(0, 1, points).round(9), repeat=width))
            if len(paid) in BUDGETS[width]:
                multi.setdefault(len(paid), []).append((points,) * width)
    return single, multi


def reductions(system: System, alpha: float, guess: bool) -> list[float]:
    """Against single-stage and multi-stage: as the product is, both with ours, and both with the paper's spline."""
    search: dict[str, object] = {"alpha": alpha, "budget": BUDGETS[system.width][-1], "initial_points": 3**system.width}
    if guess:
        rows = np.array(list(product(np.linspace(0, 1, 21), repeat=system.width)))
        search["guess"] = [each | {"y": system.model(*each.values())} for each in configurations(system, rows)]
    history = searched(study_of(system, **search), lambda each: outcome(system, each))
    checked = configurations(system, system.rows)

    @cache
    def error(points: int | tuple[int, ...], spline: str) -> float:
        """The paper's AAE, of the first trials of iris or of a grid."""
        if isinstance(points, int):
            trials = history.trials[:points]
        else:
            grid = np.array(list(product(*(np.linspace(0, 1, each) for each in points))))
            trials = tuple(outcome(system, each) for each in configurations(system, grid))
        surface = surface_of(study_of(system, spline=spline), None, replace(history, trials=trials))
        return float(np.abs(surface.predict(checked)[0] - system.truth).sum() / system.truth.sum())

    ours, papers = "shape-preserving", "cubic" if system.width == 1 else "shape-preserving"
    found = []
    for of_iris, of_grid in ((ours, papers), (ours, ours), (papers, papers)):
        for grids in layouts(system.width):
            # On a measured grid, a layout with more values than were measured does not exist.
            grids = {n: [each for each in shapes if max(each) <= (system.levels or n)] for n, shapes in grids.items()}
            budgets = [budget for budget in grids if grids[budget]]
            baseline = np.mean([np.mean([error(shape, of_grid) for shape in grids[budget]]) for budget in budgets])
            found.append(float(baseline / np.mean([error(budget, of_iris) for budget in budgets]) - 1))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alpha", type=float, default=0.5)
    parser.add_argument("--guess", action="store_true", help="only the load systems, with M/M/1 as the guess")
    parser.add_argument("--not-a-knot", action="store_true", help="the cubic spline's other usual end condition")
    arguments = parser.parse_args()
    if arguments.not_a_knot:
        adaptor.search.strategies.iris.spline.CUBIC_ENDS = "not-a-knot"
    print("Each cell: against single-stage / against multi-stage. Above one dimension, both sides use kriging.\n")
    print(
        "| dimensions | family | system | ours against cubic | the same surface | both cubic |\n" + "| --- " * 6 + "|"
    )
    missed = False
    for system in (each for each in systems() if each.model or not arguments.guess):
        found = reductions(system, arguments.alpha, arguments.guess)
        cells = [f"{single:.2f} / {multi:.2f}" for single, multi in zip(found[::2], found[1::2], strict=True)]
        cells = cells if system.width == 1 else ["", cells[1], ""]
        print(f"| {system.width} | {system.family} | {system.name} | {' | '.join(cells)} |", flush=True)
        missed |= system.family == "load" and system.width == 1 and min(found[0], found[4]) < TARGET
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
