"""A statistic: a function of means and percentiles of the events' fields, and of the configuration.

The delta method turns it into pseudo-values, one for each event. Their mean is the statistic, and the variance of that
mean is the statistic's. So every test and model that works on a mean also works on any statistic.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.configuration import Configuration
from adaptor.stats.estimation.distribution import Column, distribution_of, is_present
from adaptor.stats.summary import Summary

MIN_TAIL = 10
"""A test of a percentile needs this many observations beyond it, in each arm."""
DERIVATIVE_STEP = 1e-6

Key = str | int
"""A field's name, or the number of a column that is derived from a field."""


@dataclass(frozen=True, slots=True)
class Observations:
    """Some events' fields, as columns. The size is kept apart, since a statistic may read no field at all."""

    size: int
    columns: Mapping[Key, Column]

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, part: slice | Mask | Integers) -> Observations:
        if isinstance(part, slice):
            size = len(range(self.size)[part])
        else:
            size = int(np.count_nonzero(part)) if part.dtype == np.bool_ else len(part)
        return Observations(size, {key: column[part] for key, column in self.columns.items()})


@dataclass(frozen=True, slots=True)
class Aggregate:
    field: Key
    quantile: float | None = None
    """As a fraction, such as 0.99. None stands for the mean."""

    @property
    def needed(self) -> int:
        """The fewest observations that a test can work with."""
        return 2 if self.quantile is None else math.ceil(round(MIN_TAIL / min(self.quantile, 1 - self.quantile), 6))

    def value(self, observations: Observations) -> float:
        column = observations.columns[self.field]
        return Summary.of(column).mean if self.quantile is None else distribution_of(column).quantile(self.quantile)

    def influence(self, observations: Observations, cautious: bool) -> tuple[float, Floats]:
        column = observations.columns[self.field]
        if self.quantile is not None:
            return distribution_of(column).influence(self.quantile, cautious)
        mean = Summary.of(column).mean
        return mean, column - mean


@dataclass(frozen=True, slots=True)
class Statistic:
    name: str
    """As a sentence names it, such as "the p99 of latency_ms"."""
    aggregates: tuple[Aggregate, ...]
    formula: Callable[[Sequence[float], Configuration], float] | None = None
    """Combines the aggregates' values. Without it there is one aggregate, which is the statistic."""

    @property
    def fields(self) -> tuple[Key, ...]:
        return tuple(dict.fromkeys(each.field for each in self.aggregates))

    @property
    def quantile(self) -> float | None:
        """The fraction, if the statistic is just one percentile."""
        return None if self.formula else self.aggregates[0].quantile

    @property
    def is_mean(self) -> bool:
        return self.formula is None and self.quantile is None

    @property
    def needed(self) -> int:
        """The fewest observations of each arm that a test can work with."""
        return max((each.needed for each in self.aggregates), default=2)

    def of(self, observations: Observations) -> Observations:
        """Returns only the columns that the statistic reads."""
        return Observations(len(observations), {field: observations.columns[field] for field in self.fields})

    def usable(self, observations: Observations) -> Mask:
        """Marks the events that have every field that the statistic reads."""
        usable = np.ones(len(observations), dtype=np.bool_)
        for field in self.fields:
            usable &= is_present(observations.columns[field])
        return usable

    def combine(self, values: Sequence[float], configuration: Configuration) -> float:
        """Returns the statistic from its aggregates' values, or NaN where it is undefined, as at a division by 0."""
        value = self.formula(values, configuration) if self.formula else values[0]
        return value if abs(value) <= 1e100 else math.nan

    def value(self, observations: Observations, configuration: Configuration, log: bool = False) -> float:
        """Of one arm's usable events, of which there must be some. NaN where it is undefined."""
        value = self.combine([each.value(observations) for each in self.aggregates], configuration)
        return (math.log(value) if value > 0 else math.nan) if log else value

    def pseudo_values(self, observations: Observations, configuration: Configuration, log: bool = False) -> Floats:
        """Of one arm's usable events. They are all NaN if the statistic, or with `log` its logarithm, is undefined."""
        if not len(observations):
            return np.empty(0)
        if self.is_mean and not log:
            return np.asarray(observations.columns[self.aggregates[0].field])
        # A percentile alone has a second test, of its exceedances. Within a formula it has only its error.
        parts = [each.influence(observations, cautious=self.formula is not None) for each in self.aggregates]
        centre = [value for value, _ in parts]
        value, deviations = self.combine(centre, configuration), np.zeros(len(observations))
        for index, (at, influence) in enumerate(parts):
            if influence.any():
                step = DERIVATIVE_STEP * (abs(at) or float(np.abs(influence).mean()))
                below, above = (
                    self.combine([*centre[:index], at + each, *centre[index + 1 :]], configuration)
                    for each in (-step, step)
                )
                deviations += influence * ((above - below) / (2 * step) if self.formula else 1.0)
        # A ratio of proportional fields leaves only rounding errors, which a test would take for the noise.
        if np.abs(deviations).max() <= 1e-8 * abs(value) and len(parts) > 1:
            deviations[:] = 0.0
        if math.isnan(value) or (log and value <= 0) or not np.abs(deviations).max() <= 1e100:
            return np.full(len(observations), np.nan)
        return math.log(value) + deviations / value if log else value + deviations

    def summary(self, observations: Observations, configuration: Configuration, log: bool = False) -> Summary:
        """Summarises the pseudo-values, so its mean is the statistic. It is empty where that is undefined."""
        values = self.pseudo_values(observations, configuration, log)
        return Summary() if np.isnan(values[:1]).any() else Summary.of(values)

    def shortage(self, observations: Observations) -> str | None:
        """Says why one arm's events are too few, or too coarse, for a test of a percentile. None if they will do."""
        for each in self.aggregates:
            if each.quantile is None:
                continue
            column, name = observations.columns[each.field], f"the p{100 * each.quantile:.10g} of {each.field}"
            distribution = distribution_of(column) if len(column) else None
            if not distribution or distribution.observations < each.needed:
                unit = "observations" if column.dtype == object else "events"
                had = distribution.observations if distribution else 0
                needs = f"{each.needed:,} {unit} of each arm, so that {MIN_TAIL} lie beyond it"
                return f"{name} needs {needs}, and one arm had {had:,.0f}"
            if not distribution.is_bounded_at(each.quantile):
                return f"{name} lies beyond the histogram's last finite bucket, so it needs a higher bucket"
        return None
