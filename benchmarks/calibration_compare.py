"""How often `compare` calls a candidate better on recordings in which both arms are the same system."""

from __future__ import annotations

from zlib import crc32

import numpy as np
from calibration_rig import Rate

from adaptor.stats.inference.attrition import Attrition
from adaptor.study.objective import Objective
from adaptor.traces.arms import Arms
from adaptor.traces.comparison import compare

SIZES = ((3, 3), (10, 10), (1000, 1000), (1000, 100), (5000, 100), (100, 5000))
"""The baseline's rows and the candidate's."""


def shuffled(noise, sizes):
    return noise.permutation(np.repeat([False, True], sizes))


def independent(draw):
    """Rows in random order, from one distribution."""
    return lambda noise, sizes: (draw(noise, sum(sizes)), shuffled(noise, sizes), None)


def few_users(noise, sizes):
    """Each user has 20 rows and stays in one arm. Users differ by a log-normal factor."""
    candidate = shuffled(noise, sizes)
    users = 1 + 2 * (np.where(candidate, candidate.cumsum() - 1, (~candidate).cumsum() - 1) // 20) + candidate
    return noise.lognormal(size=users.max() + 1)[users] * noise.lognormal(0, 0.3, len(users)), candidate, users


def growing_share(noise, sizes):
    """At a random time the odds of the candidate grow tenfold, and the level falls by ten standard deviations."""
    late = np.arange(sum(sizes)) >= noise.uniform(0.3, 0.7) * sum(sizes)
    candidate = np.zeros(len(late), dtype=bool)
    candidate[np.argsort(-noise.logistic(np.log(10) * late))[: sizes[1]]] = True
    return noise.normal(100 - 10 * late), candidate, None


def gauge(noise, sizes):
    """Each arm's gauge is refreshed every 25 rows."""
    candidate = shuffled(noise, sizes)
    readings = np.where(candidate, candidate.cumsum(), (~candidate).cumsum() + sum(sizes)) + noise.integers(25)
    return noise.normal(100, 10, readings.max() + 1)[readings // 25], candidate, None


RECORDINGS = {
    "normal": independent(lambda noise, rows: noise.normal(size=rows)),
    "errors at 0.5%": independent(lambda noise, rows: (noise.random(rows) < 0.005) * 1.0),
    "log-normal, sigma 1.5": independent(lambda noise, rows: noise.lognormal(0, 1.5, rows)),
    "98% zeros, the rest log-normal": independent(
        lambda noise, rows: (noise.random(rows) < 0.02) * noise.lognormal(size=rows)
    ),
    "4, 5 or 6, so often no variance": independent(
        lambda noise, rows: noise.choice([4.0, 5, 6], rows, p=[0.2, 0.7, 0.1])
    ),
    "users with 20 rows each": few_users,
    "growing share, falling level": growing_share,
    "gauge read 25 times": gauge,
}


def called_better(recording, sizes, seed, test="auto"):
    values, candidate, users = recording(np.random.default_rng(seed), sizes)
    users = np.zeros(len(values), dtype=np.int64) if users is None else users
    complete = Attrition(0, sizes[0]), Attrition(0, sizes[1])
    means = values[~candidate].mean(), values[candidate].mean()
    arms = Arms(values, candidate, users, np.arange(len(values), dtype=float), complete, means, [])
    return compare(arms, Objective(metric="y"), test, 0.05, 0.0, in_columns=False).better


def print_table(runs):
    columns = [(sizes, "auto") for sizes in SIZES] + [((5000, 100), "welch")]
    labels = [f"{old:,} against {new:,}{', Welch' * (test == 'welch')}" for (old, new), test in columns]
    print(f"\ncompare\n\n| {runs:,} recordings a cell | {' | '.join(labels)} |\n|{' --- |' * (len(labels) + 1)}")
    for name, recording in RECORDINGS.items():
        cells = []
        for sizes, test in columns:
            first = crc32(f"{name} {sizes}".encode()) // 2
            cells.append(Rate.of(called_better(recording, sizes, first + run, test) for run in range(runs)))
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)
