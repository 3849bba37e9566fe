"""Repeated readings: a gauge that is read more often than it is refreshed gives the same value many times in a row."""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask

MAX_SHARE_OF_EXPECTED_RUNS = 0.7
STANDARD_ERRORS = 3.0
RECENT_VALUES = 5000
ROUND_DIGITS = 3
MAX_SHARED_READINGS = 0.02

REMEDY = (
    "Read it no more often than it is refreshed (target.interval, or a pause in the function), "
    "or report each request's own measurement."
)


def count_repeats(values: Floats) -> int:
    """How many values only repeat the reading before them. It is 0 unless a runs test shows far too few runs.

    A constant series cannot be told from an exact measurement, and runs of 0 and 1 are bursts. Neither counts.
    """
    runs = 1 + int((values[1:] != values[:-1]).sum())
    if runs == 1 or runs >= len(values) or ((values == 0) | (values == 1)).all():
        return 0
    distinct, counts = np.unique(values, return_counts=True)
    # Values with many digits do not tie by chance, so a short series needs no test.
    if len(distinct) == runs and all(map(has_many_digits, distinct[counts > 1][:10].tolist())):
        return len(values) - runs
    counts = counts.astype(np.float64)
    expected = 1 + len(values) - float(counts @ counts) / len(values)
    # The Wald-Wolfowitz variance is at most about the expected number of runs, or of ties between neighbours.
    spread = math.sqrt(max(min(expected, len(values) - expected), 1.0))
    too_few = runs <= min(MAX_SHARE_OF_EXPECTED_RUNS * expected, expected - STANDARD_ERRORS * spread)
    return len(values) - runs if too_few else 0


def has_many_digits(value: float) -> bool:
    """Whether it looks like a noisy measurement, and not like a count or a round figure."""
    return not value.is_integer() and not math.isclose(value, float(f"{value:.{ROUND_DIGITS}g}"), rel_tol=1e-9)


class RecentValues:
    """The end of a stream, which is enough to tell how much of it is repeated readings."""

    def __init__(self) -> None:
        self._values: Floats = np.empty(0)
        self._count = 0

    def add(self, values: Floats) -> None:
        if len(values):
            self._values = np.concatenate([self._values, values])[-RECENT_VALUES:]
            self._count += len(values)

    @property
    def repeats(self) -> int:
        """Of the whole stream, at the rate of its end."""
        return count_repeats(self._values) * self._count // max(len(self._values), 1)


def _few_readings_each(first: Floats, second: Floats) -> bool:
    """Gauges behind a load balancer repeat out of turn. Unlike rounded values, theirs never occur in the other arm."""
    for own in (first, second):
        distinct = np.unique(own)
        if not 1 < len(distinct) <= len(own) / 2 or np.mean(list(map(has_many_digits, distinct[:50].tolist()))) < 0.5:
            return False
    return bool(np.isin(first, second).mean() < MAX_SHARED_READINGS)


def reading_clusters(values: Floats, candidate: Mask) -> Integers | None:
    """Numbers each arm's readings from 0, or returns None if neither arm repeats any."""
    arms = (~candidate, candidate)
    if _few_readings_each(values[arms[0]], values[arms[1]]):
        return np.unique(2 * np.unique(values, return_inverse=True)[1] + candidate, return_inverse=True)[1]
    if not any(count_repeats(values[arm]) for arm in arms):
        return None
    clusters, first = np.zeros(len(values), dtype=np.int64), 0
    for arm in arms:
        own = values[arm]
        # An arm that reads 0 throughout has had nothing to report, which each of its events shows anew.
        fresh = own[1:] != own[:-1] if own.any() else np.ones(len(own) - 1, dtype=np.bool_)
        clusters[arm] = first + np.append(0, np.cumsum(fresh))
        first = int(clusters[arm][-1]) + 1
    return clusters
