"""The ANOVA of 7 factors, 128 cells and 1,000 events a cell, beside statsmodels on the raw rows."""

from __future__ import annotations

import statistics
import time
from itertools import product

import numpy as np
import pandas as pd
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from adaptor.stats.anova.table import anova
from adaptor.stats.summary import Summary

FACTORS = [f"x{number}" for number in range(7)]
EVENTS_A_CELL, ROUNDS = 1000, 9


def main() -> None:
    noise = np.random.default_rng(1)
    cells = {
        key: noise.normal(10 + 0.3 * key[0] + 0.1 * key[1] * key[2], 1, EVENTS_A_CELL)
        for key in product((0, 1), repeat=len(FACTORS))
    }
    rows = pd.DataFrame(np.repeat(list(cells), EVENTS_A_CELL, axis=0), columns=FACTORS)
    rows["y"] = np.concatenate(list(cells.values()))

    times = []
    for _ in range(ROUNDS):
        start = time.perf_counter()
        ours = anova(FACTORS, {key: Summary.of(values) for key, values in cells.items()})
        times.append(time.perf_counter() - start)
    seconds = statistics.median(times)

    start = time.perf_counter()
    theirs = anova_lm(ols("y ~ " + " * ".join(f"C({name})" for name in FACTORS), rows).fit(), typ=2)
    baseline = time.perf_counter() - start

    assert len(ours.effects) == len(theirs) - 1 == 127
    expected = theirs.loc[[":".join(f"C({name})" for name in effect.factors) for effect in ours.effects]]
    found = [(effect.sum_of_squares, effect.F, effect.p) for effect in ours.effects]
    wanted = expected[["sum_sq", "F", "PR(>F)"]].to_numpy()
    error = (np.abs(found - wanted) / np.maximum(wanted, np.finfo(float).tiny)).max()
    print(f"adaptor, summaries included: {1000 * seconds:.1f} ms (median of {ROUNDS}; the first {1000 * times[0]:.1f})")
    print(f"statsmodels: {baseline:.2f} s; ratio {baseline / seconds:.0f}, target at least 100")
    print(f"largest relative difference in SS, F and p: {error:.1e}, target at most 1e-8")


if __name__ == "__main__":
    main()
