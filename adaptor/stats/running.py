"""Running summaries of a stream. They are identical to the last bit however the stream is cut into batches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from adaptor.core.arrays import Floats, Integers
from adaptor.stats.summary import Summary


@dataclass(frozen=True, slots=True)
class Summaries:
    """A Summary at each of several looks, as columns."""

    count: Integers
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, summary: Summary) -> Self:
        return cls(np.array([summary.count]), np.array([summary.mean]), np.array([summary.squares]))

    def __getitem__(self, moments: NDArray[np.bool_] | Integers) -> Summaries:
        return Summaries(self.count[moments], self.mean[moments], self.squares[moments])

    @property
    def variance_of_mean(self) -> Floats:
        """NaN where there are fewer than two values."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.squares / (self.count - 1) / self.count

    def at_effective_size(self, factor: float) -> Summaries:
        """Returns the same mean and variance at the effective sample size: the count divided by the design effect."""
        count = np.minimum(np.maximum(np.rint(self.count / factor), 2), self.count).astype(np.int64)
        return Summaries(count, self.mean, self.squares * np.maximum(count - 1, 0) / np.maximum(self.count - 1, 1))

    def at(self, moment: int) -> Summary:
        return Summary(int(self.count[moment]), float(self.mean[moment]), float(self.squares[moment]))


class RunningSummary:
    """Sums are accumulated one event at a time, so the batch size does not change their rounding.

    They are taken relative to the first value, which avoids the cancellation of a raw sum of squares.
    """

    __slots__ = ("_origin", "_squares", "_sum", "count")

    def __init__(self, earlier: Summary | None = None) -> None:
        earlier = earlier or Summary()
        self.count = earlier.count
        self._origin = earlier.mean
        self._sum = 0.0
        self._squares = earlier.squares

    def add(self, values: Floats) -> None:
        if len(values):
            self._origin, sums, squares = self._sums(values)
            self._sum, self._squares = float(sums[-1]), float(squares[-1])
            self.count += len(values)

    def ahead(self, values: Floats, taken: Integers) -> Summaries:
        """Returns the summary after each of these numbers of further values. It adds none of them."""
        origin, sums, squares = self._sums(values)
        count = self.count + taken
        offset = sums[taken] / np.maximum(count, 1)
        return Summaries(count, origin + offset, np.maximum(squares[taken] - sums[taken] * offset, 0.0))

    @property
    def summary(self) -> Summary:
        offset = self._sum / max(self.count, 1)
        return Summary(self.count, self._origin + offset, max(self._squares - self._sum * offset, 0.0))

    def _sums(self, values: Floats) -> tuple[float, Floats, Floats]:
        origin = self._origin if self.count or not len(values) else float(values[0])
        terms = np.empty((2, len(values) + 1))
        terms[:, 0] = self._sum, self._squares
        np.subtract(values, origin, out=terms[0, 1:])
        np.square(terms[0, 1:], out=terms[1, 1:])
        totals = terms.cumsum(axis=1)
        return origin, totals[0], totals[1]
