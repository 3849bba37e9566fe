"""How often the stopping rule's sample is close to the whole series, beside a fixed count of the same average size.

With --tune, searches the thresholds on the synthetic series and the tuning half of the Java benchmarks.
"""

from __future__ import annotations

import json
import math
import os
import sys
import time
from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from adaptor.stats.stopping import PRESETS, next_look, should_stop

LENGTH = 1000
DECILES = np.arange(1, 10) / 10
SYNTHETIC = {
    "constant": lambda noise: noise.uniform(9.95, 10.05, LENGTH),
    "normal": lambda noise: noise.normal(10, 1.2, LENGTH),
    "logistic": lambda noise: noise.logistic(10, 1, LENGTH),
    "log-normal": lambda noise: noise.lognormal(2, 0.5, LENGTH),
    "bimodal": lambda noise: noise.normal(noise.choice([8, 14], LENGTH), 1),
    "multimodal": lambda noise: noise.normal(noise.choice([6, 12, 18, 26], LENGTH), 1),
    "uniform": lambda noise: noise.uniform(5, 15, LENGTH),
    "log-uniform": lambda noise: np.exp(noise.uniform(0, 3, LENGTH)),
    "Cauchy": lambda noise: 10 + noise.standard_cauchy(LENGTH),
    "sine": lambda noise: noise.normal(10 + 3 * np.sin(np.arange(LENGTH) / 5 + noise.uniform(0, 7)), 0.3),
}
GRID = {
    "cap": (400, 600),
    "effective_cap": (120, 160),
    "effective_samples": (50, 100),
    "likelihood_gap": (0.1, 0.3),
}


def synthetic(seeds):
    return {name: [draw(np.random.default_rng(seed)) for seed in seeds] for name, draw in SYNTHETIC.items()}


def timings(files, start=1000):
    return [np.array(run[start : start + LENGTH]) for file in files for run in json.loads(file.read_text())]


def is_close(series, count):
    sample, whole = np.sort(series[:count]), np.sort(series)
    gaps = np.searchsorted(sample, whole, "right") / count - np.searchsorted(whole, whole, "right") / len(whole)
    deciles = np.quantile(sample, DECILES), np.quantile(whole, DECILES)
    return np.abs(gaps).max() <= 0.1 or np.allclose(*deciles, rtol=0.02, atol=0)


def follow(series, thresholds):
    count = next_look(0, thresholds)
    while not (stop := should_stop(series[:count], thresholds)):
        count = next_look(count, thresholds)
    return count, stop.branch


class Score:
    def __init__(self, group, thresholds):
        start = time.process_time()
        counts, branches = zip(*(follow(series, thresholds) for series in group), strict=True)
        self.milliseconds = 1000 * (time.process_time() - start) / sum(counts)
        self.samples, self.branches = np.mean(counts), Counter(branches)
        self.close = np.mean([is_close(series, count) for series, count in zip(group, counts, strict=True)])
        self.fixed = np.mean([is_close(series, math.ceil(self.samples)) for series in group])

    def __str__(self):
        branches = ", ".join(f"{branch} {count}" for branch, count in self.branches.most_common())
        return (
            f"close {self.close:4.0%}  fixed {self.fixed:4.0%}  samples {self.samples:3.0f}  "
            f"{self.milliseconds:.3f} ms a sample  {branches}"
        )


def tune(real):
    """Of those close on 65% of the real series and 90% of the synthetic: most ahead of fixed, then cheapest."""
    made = [series for group in synthetic(range(100, 110)).values() for series in group]
    passed = []
    for point in product(*GRID.values()):
        changes = dict(zip(GRID, point, strict=True))
        thresholds = replace(PRESETS["tuned"], **changes)
        score, made_close = Score(real, thresholds), Score(made, thresholds).close
        print(point, f"synthetic {made_close:4.0%}  real:", score)
        if score.close >= 0.65 and made_close >= 0.9:
            passed.append(((round(score.fixed - score.close, 6), score.samples), changes))
    print("chosen:", min(passed, key=lambda entry: entry[0])[1] if passed else "none meets the targets")


def main() -> None:
    folder = os.environ.get("ADAPTOR_REFERENCE_DATA")
    files = sorted(Path(folder, "timings").glob("*.json")) if folder else []
    if not files:
        print("Skipping the real series: ADAPTOR_REFERENCE_DATA does not name a folder with timings/*.json")
    if "--tune" in sys.argv:
        if files:
            tune(timings(files[::2]))
        return
    groups = synthetic(range(20))
    if files:
        groups |= {"tuning half": timings(files[::2]), "held-out half": timings(files[1::2]), "all": timings(files)}
        groups["all, from 2,000"] = timings(files, 2000)
    follow(groups["normal"][0], PRESETS["tuned"])  # Keeps the import of scipy out of the times.
    for preset, thresholds in PRESETS.items():
        print(f"\npreset {preset}")
        for name, group in groups.items():
            print(f"{name:16}", Score(group, thresholds))
    print("\ntargets for the tuned preset on all: close at least 65% and at least fixed; under 1 ms a sample")


if __name__ == "__main__":
    main()
