"""The empirical distribution of a field, whose events each have either one number or a histogram."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adaptor.core.arrays import Floats
from adaptor.stats.dependence import significant_autocorrelation_time

Column = NDArray[Any]
"""A field's value in each event: floats, or objects of the type Histogram. NaN or None stands for a missing one."""
WINDOW_ERRORS = 1.96
"""The density at a percentile is measured over this many standard errors of its rank, on either side."""
CAUTIOUS_ERRORS = 1.5


class Distribution(ABC):
    observations: float

    @abstractmethod
    def quantiles(self, fractions: ArrayLike) -> Floats: ...

    @abstractmethod
    def exceedances(self, threshold: float, inclusive: bool = False) -> Floats:
        """Returns a value for each event, whose mean is the share of the observations above the threshold."""

    def is_bounded_at(self, fraction: float) -> bool:
        """Whether this quantile is known. In a histogram's last, open bucket it is only a lower bound."""
        return True

    def quantile(self, fraction: float) -> float:
        return float(self.quantiles([fraction])[0])

    def influence(self, fraction: float, cautious: bool = False) -> tuple[float, Floats]:
        """Returns the quantile, and each event's first-order effect on it (Bahadur's representation).

        That is the event's exceedance divided by the density, which is estimated as in Woodruff's interval. With
        `cautious` it is the lower density of the two sides, so that a jump beside the quantile, as to a time-out,
        gives a large error.
        """
        reach = WINDOW_ERRORS * math.sqrt(fraction * (1 - fraction) / self.observations)
        ends = max(fraction - reach, 0.0), min(fraction + reach, 1.0)
        low, value, high = self.quantiles([ends[0], fraction, ends[1]]).tolist()
        # Ties at the quantile would otherwise leave no event beyond it, or on the other side of it.
        above = self.exceedances(value, inclusive=low < value == high)
        centred, slope = above - above.mean(), (high - low) / (ends[1] - ends[0])
        if cautious:
            reach *= CAUTIOUS_ERRORS / WINDOW_ERRORS * math.sqrt(significant_autocorrelation_time(centred))
            sides = np.clip([fraction - reach, fraction + reach], 0, 1)
            slope = max(slope, *(np.abs(self.quantiles(sides) - value) / np.abs(sides - fraction)).tolist())
        return value, self._influence_within_ties(fraction, value) if cautious and not slope else centred * slope

    def _influence_within_ties(self, fraction: float, value: float) -> Floats:
        """A quantile among tied values has no density. It can jump to the next value, so the steeper jump counts."""
        options = [np.zeros(len(self.exceedances(value)))]
        for side, above in ((1, self.exceedances(value)), (-1, self.exceedances(value, inclusive=True))):
            if 0 < (edge := 1 - float(above.mean())) < 1:
                beyond = min(max(edge + side / self.observations, 0.0), 1.0)
                options.append((above - above.mean()) * abs((self.quantile(beyond) - value) / (beyond - fraction)))
        return max(options, key=lambda each: float(each @ each))


def distribution_of(column: Column) -> Distribution:
    """The column must have at least one event, and no missing value."""
    return _Histograms(column) if column.dtype == object else _Numbers(column)


def is_present(column: Column) -> NDArray[np.bool_]:
    if column.dtype == object:
        return np.array([each is not None for each in column], dtype=np.bool_)
    return np.asarray(~np.isnan(column))


class _Numbers(Distribution):
    def __init__(self, values: Floats) -> None:
        self._values, self._sorted, self.observations = values, np.sort(values), len(values)

    def quantiles(self, fractions: ArrayLike) -> Floats:
        """With linear interpolation between neighbours, as numpy and most spreadsheets do."""
        places = np.multiply(fractions, len(self._sorted) - 1)
        below, above = self._sorted[np.floor(places).astype(int)], self._sorted[np.ceil(places).astype(int)]
        return np.asarray(below + (above - below) * (places % 1))

    def exceedances(self, threshold: float, inclusive: bool = False) -> Floats:
        return (self._values >= threshold if inclusive else self._values > threshold).astype(np.float64)


class _Histograms(Distribution):
    """The histograms are merged, so an event weighs as much as it has observations."""

    def __init__(self, column: Column) -> None:
        self._event = np.repeat(np.arange(len(column)), [len(each.buckets) for each in column])
        self._low, self._high, self._count = np.array([bucket for each in column for bucket in each.buckets]).T
        self._sizes = np.bincount(self._event, self._count)
        self.observations = float(self._sizes.sum())

    def quantiles(self, fractions: ArrayLike) -> Floats:
        buckets, which = np.unique(np.column_stack([self._low, self._high]), axis=0, return_inverse=True)
        low, high, counts = buckets[:, 0], buckets[:, 1], np.bincount(which.ravel(), self._count)
        top: Floats = np.where(np.isinf(high), low, high)
        edges = np.unique([low, top])
        # Two points at each edge, since a bucket without width is a jump of the distribution function.
        below = [
            counts @ (1 - _share_above(low, top, edge, inclusive)) for edge in edges for inclusive in (True, False)
        ]
        ranks = np.clip(np.multiply(fractions, below[-1]), below[-1] * 1e-12, below[-1])
        after = np.searchsorted(below, ranks * (1 - 1e-14))
        cumulative, points = np.array(below), edges.repeat(2)
        within = (ranks - cumulative[after - 1]) / (cumulative[after] - cumulative[after - 1])
        return np.asarray(points[after - 1] + np.minimum(within, 1) * (points[after] - points[after - 1]))

    def exceedances(self, threshold: float, inclusive: bool = False) -> Floats:
        """The share is a ratio of two sums over the events, and these are its linearised values."""
        above = self.counts_above(threshold, inclusive)
        share = above.sum() / self.observations
        return np.asarray(share + (above - share * self._sizes) / self._sizes.mean())

    def counts_above(self, threshold: float, inclusive: bool = False) -> Floats:
        shares = _share_above(self._low, self._high, threshold, inclusive)
        return np.bincount(self._event, self._count * shares).astype(np.float64)

    def is_bounded_at(self, fraction: float) -> bool:
        return float(self._count[np.isinf(self._high)].sum()) <= (1 - fraction) * self.observations


def shares_above(column: Column, threshold: float, inclusive: bool) -> Floats:
    """Returns the share of each event's own observations that is above the threshold, or NaN for a missing value."""
    shares, present = np.full(len(column), np.nan), is_present(column)
    if column.dtype != object:
        shares[present] = (column >= threshold if inclusive else column > threshold)[present]
    elif present.any():
        histograms = _Histograms(column[present])
        shares[present] = histograms.counts_above(threshold, inclusive) / histograms.counts_above(-math.inf)
    return shares


def _share_above(low: Floats, high: Floats, threshold: float, inclusive: bool) -> Floats:
    """All of an open bucket counts as above, since nothing shows that it is not."""
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.clip((high - threshold) / (high - low), 0, 1)
    at_a_point = low >= threshold if inclusive else low > threshold
    return np.where(np.isinf(high), 1.0, np.where(low == high, at_a_point, spread))
