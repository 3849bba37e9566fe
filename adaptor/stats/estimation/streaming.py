"""A statistic of a stream of any length in bounded memory, the same however the stream is cut into batches."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.stats.estimation.distribution import Column, distribution_of
from adaptor.stats.estimation.histogram import Histogram
from adaptor.stats.estimation.statistic import Observations, Statistic
from adaptor.stats.running import RunningSummary

if TYPE_CHECKING:
    from ddsketch.ddsketch import BaseDDSketch

EXACT_VALUES = 100_000
RELATIVE_ACCURACY = 0.001
MAX_BINS = 20_000
"""At that accuracy, they span 17 orders of magnitude. Beyond that the values nearest to 0 share a bin."""


class StreamingStatistic:
    def __init__(self, statistic: Statistic) -> None:
        self._statistic, self.count = statistic, 0
        self._means = {each.field: RunningSummary() for each in statistic.aggregates if each.quantile is None}
        self._sketches = {each.field: PercentileSketch() for each in statistic.aggregates if each.quantile is not None}

    def add(self, observations: Observations) -> None:
        """Takes events that have every field."""
        self.count += len(observations)
        for field, running in self._means.items():
            running.add(observations.columns[field])
        for field, sketch in self._sketches.items():
            sketch.add(observations.columns[field])

    def value(self, configuration: Configuration) -> float:
        """NaN without events, and where the statistic is undefined."""
        if not self.count:
            return math.nan
        values = [
            self._means[each.field].summary.mean
            if each.quantile is None
            else self._sketches[each.field].quantile(each.quantile)
            for each in self._statistic.aggregates
        ]
        return self._statistic.combine(values, configuration)


class PercentileSketch:
    """Exact up to EXACT_VALUES numbers, and a DDSketch from then on. Histograms are merged bucket by bucket."""

    def __init__(self) -> None:
        self._waiting: Floats = np.empty(0)
        self._count = 0
        self._sketch: BaseDDSketch | None = None
        self._buckets: dict[tuple[float, float], float] = defaultdict(float)

    def add(self, column: Column) -> None:
        if column.dtype == object:
            for low, high, count in (bucket for each in column for bucket in each.buckets):
                self._buckets[low, high] += count
            return
        count = self._count + len(column)
        if count > len(self._waiting):
            self._waiting = np.resize(self._waiting, 2 * count)
        self._waiting[self._count : count], self._count = column, count
        if count > EXACT_VALUES:
            self._flush()

    def quantile(self, fraction: float) -> float:
        if self._buckets:
            merged = Histogram(tuple((*bounds, count) for bounds, count in self._buckets.items()))
            return distribution_of(np.array([merged])).quantile(fraction)
        if self._sketch is None:
            return distribution_of(self._waiting[: self._count]).quantile(fraction)
        return float(self._flush().get_quantile_value(fraction) or 0.0)

    def _flush(self) -> BaseDDSketch:
        from ddsketch import LogCollapsingLowestDenseDDSketch

        sketch = self._sketch = self._sketch or LogCollapsingLowestDenseDDSketch(RELATIVE_ACCURACY, MAX_BINS)
        values, self._count = self._waiting[: self._count], 0
        # The library adds one value at a time, so each of its bins is counted here and added once, at its middle.
        width = math.log((1 + RELATIVE_ACCURACY) / (1 - RELATIVE_ACCURACY))
        with np.errstate(divide="ignore"):
            middles = np.sign(values) * np.exp((np.ceil(np.log(np.abs(values)) / width) - 0.5) * width)
        for middle, count in zip(*(each.tolist() for each in np.unique(middles, return_counts=True)), strict=True):
            sketch.add(middle, count)
        return sketch
