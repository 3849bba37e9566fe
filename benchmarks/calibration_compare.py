"""How often `compare` calls a candidate better on recordings in which both arms are the same system."""

from __future__ import annotations

from zlib import crc32

import numpy as np
from calibration_rig import Rate

from adaptor.stats.estimation.statistic import Observations
from adaptor.study.guardrail import Guardrail
from adaptor.study.objective import Objective
from adaptor.traces.arms import Arms
from adaptor.traces.comparison import compare

SIZES = ((3, 3), (10, 10), (1000, 1000), (1000, 100), (5000, 100), (100, 5000))
"""The baseline's rows and the candidate's."""
OTHER_SIZES = {
    "p50": ((30, 30), (1000, 1000), (5000, 100)),
    "p99": ((2000, 2000), (10_000, 1500)),
    "ratio": ((30, 30), (1000, 1000), (5000, 100)),
}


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


def verdict_on(recording, sizes, seed, test="auto", statistic="mean", guardrail=None, factor=1.0):
    """`statistic` is "mean", a percentile or "ratio". The candidate's values are multiplied by `factor`."""
    noise = np.random.default_rng(seed)
    values, candidate, users = recording(noise, sizes)
    values = np.where(candidate, factor * values, values)
    users = np.zeros(len(values), dtype=np.int64) if users is None else users
    if statistic == "ratio":
        # Each row is a batch of requests, and the batches differ widely in size.
        requests = np.ceil(noise.lognormal(1, 1, len(values)))
        objective, columns = Objective(formula="sum(y) / sum(n)"), {"y": values * requests, "n": requests}
    else:
        objective, columns = Objective(metric="y", statistic=statistic), {"y": values}
    observations = Observations(len(values), columns)
    arms = Arms(objective.compiled(), observations, candidate, users, np.arange(len(values), dtype=float))
    return compare(arms, objective, test, 0.05, 0.0, [guardrail] if guardrail else [])


def called_better(recording, sizes, seed, test="auto", statistic="mean"):
    return verdict_on(recording, sizes, seed, test, statistic).better


def print_table(runs):
    means = [(sizes, "auto") for sizes in SIZES] + [((5000, 100), "welch")]
    print_false_wins("mean", means, runs)


def print_other_statistics(runs):
    for statistic, sizes in OTHER_SIZES.items():
        print_false_wins(statistic, [(each, "auto") for each in sizes], runs)
    print_false_passes(runs)


def print_false_passes(runs):
    """How often `worse_by` is called shown for a candidate that is exactly at the margin."""
    columns = (("mean", (1000, 1000)), ("mean", (5000, 100)), ("p95", (1000, 1000)))
    labels = [f"{statistic}, {old:,} against {new:,}" for statistic, (old, new) in columns]
    print(f"\ncompare, worse_by\n\n| {runs:,} recordings a cell | {' | '.join(labels)} |\n|{' --- |' * 4}")
    for name in (
        "log-normal, sigma 1.5",
        "users with 20 rows each",
        "growing share, falling level",
        "gauge read 25 times",
    ):
        cells = []
        for statistic, sizes in columns:
            guardrail = Guardrail(metric="y", statistic=statistic, worse_by=0.1)
            seeds = range(first := crc32(f"{name} {sizes}".encode()) // 2, first + runs)
            verdicts = (verdict_on(RECORDINGS[name], sizes, seed, "welch", "mean", guardrail, 1.1) for seed in seeds)
            cells.append(Rate.of(verdict.guardrails[0].holds for verdict in verdicts))
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)


def print_false_wins(statistic, columns, runs):
    labels = [f"{old:,} against {new:,}{', Welch' * (test == 'welch')}" for (old, new), test in columns]
    print(f"\ncompare, {statistic}\n\n| {runs:,} recordings a cell | {' | '.join(labels)} |")
    print(f"|{' --- |' * (len(labels) + 1)}")
    for name, recording in RECORDINGS.items():
        cells = []
        for sizes, test in columns:
            seeds = range(first := crc32(f"{name} {sizes}".encode()) // 2, first + runs)
            cells.append(Rate.of(called_better(recording, sizes, seed, test, statistic) for seed in seeds))
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)
