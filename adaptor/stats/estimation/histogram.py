"""A histogram as the value of one event, such as a Prometheus window's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

MAX_BUCKETS = 1000
ROUNDING = 1e-9
"""Prometheus extrapolates each bucket separately, so cumulative counts may fall by this fraction of the total."""


@dataclass(frozen=True, slots=True)
class Histogram:
    """Observations are taken to be spread evenly within a bucket, as Prometheus takes them."""

    buckets: tuple[tuple[float, float, float], ...]
    """The lower bound, upper bound and count of each bucket that is not empty. The last may end at infinity."""

    @classmethod
    def parse(cls, cumulative: Any) -> Histogram:
        """Reads cumulative counts by upper bound, as in `{"0.1": 30, "0.5": 48, "+Inf": 50}`.

        Raises ValueError with a phrase that can follow the field's name.
        """
        if type(cumulative) is not dict or not 2 <= len(cumulative) <= MAX_BUCKETS:
            raise ValueError('is not a histogram such as {"0.1": 30, "0.5": 48, "+Inf": 50}')
        try:
            pairs = sorted((float(bound), count) for bound, count in cumulative.items() if _is_count(count))
        except ValueError:
            pairs = []
        bounds = [bound for bound, _ in pairs]
        if len(set(bounds)) < len(cumulative) or not all(bound == math.inf or abs(bound) < 1e100 for bound in bounds):
            raise ValueError("has a bucket whose bound or count is not usable")
        if bounds[-1] != math.inf:
            raise ValueError('has no bucket "+Inf", so its slowest observations are not known')
        if not (total := pairs[-1][1]):
            raise ValueError("is a histogram without observations")
        steps = [(low, high, upto - below) for (low, below), (high, upto) in pairwise([(min(bounds[0], 0), 0), *pairs])]
        if any(count < -ROUNDING * total for _, _, count in steps):
            raise ValueError("has counts that are not cumulative")
        return cls(tuple(bucket for bucket in steps if bucket[2] > 0))

    def __mul__(self, factor: float) -> Histogram:
        """Multiplies every observation by a factor above 0."""
        return Histogram(tuple((low * factor, high * factor, count) for low, high, count in self.buckets))


def _is_count(count: object) -> bool:
    return isinstance(count, int | float) and not isinstance(count, bool) and 0 <= count < 1e100
