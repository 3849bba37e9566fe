"""How long `active` takes to choose a batch of 50 after 2,500 trials.

    python benchmarks/active_speed.py

Cold is a new instance, as after a restart; warm is the batch after that. The baseline is scikit-learn's default random
forest, fitted once to the same trials and asked for 2,000 predictions.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from histories import history_of
from sklearn.ensemble import RandomForestRegressor

import adaptor
from adaptor.search.registry import strategy_for

TRIALS, BATCH = 2500, 50
# The number of parameters, the weight of the signal against noise of 0.05, and the share of the space that fails.
CASES = {
    "8 parameters": (8, 1, 0.0),
    "38 parameters": (38, 1, 0.0),
    "8, a tenth fail": (8, 1, 0.1),
    "8, noise only": (8, 0, 0.0),
}


def seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def baseline(rows: np.ndarray, values: np.ndarray) -> None:
    RandomForestRegressor(random_state=0).fit(rows[:TRIALS], values[:TRIALS]).predict(rows[:2000])


def measure(width: int, signal: float, failing: float) -> tuple[float, float, float]:
    random, names = np.random.default_rng(0), [f"x{at}" for at in range(width)]
    study = adaptor.Study.model_validate(
        {
            "name": "speed",
            "parameters": {name: {"type": "float", "low": 0, "high": 1, "baseline": 0.5} for name in names},
            "objective": {"metric": "y"},
            "search": {"strategy": "active", "budget": 2 * TRIALS, "batch": BATCH},
        }
    )
    rows = random.random((TRIALS + BATCH, width))
    shape = np.sin(3 * rows[:, 0] * rows[:, 1]) + 2 * (rows[:, 2] - 0.5) ** 2 + rows[:, 3] + rows[:, 4] / 2
    values = signal * shape + random.normal(0, 0.05, len(rows))
    configurations = [dict(zip(names, row, strict=True)) for row in rows.tolist()]
    measured = np.where(rows[:, 5] < failing, np.nan, values)
    strategy = strategy_for(study, None)
    cold, warm = (
        seconds(strategy.propose, history_of(study, configurations[:count], measured[:count]))
        for count in (TRIALS, TRIALS + BATCH)
    )
    return cold, warm, seconds(baseline, rows, values)


def main() -> None:
    print("| case | cold, s | warm, s | random forest, s | cold / forest |\n" + "| --- " * 5 + "|")
    for name, case in CASES.items():
        cold, warm, forest = measure(*case)
        print(f"| {name} | {cold:.1f} | {warm:.1f} | {forest:.1f} | {cold / forest:.1f} |", flush=True)


if __name__ == "__main__":
    main()
