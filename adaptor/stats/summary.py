"""The count, mean and sum of squared deviations of a sample. Two summaries can be added."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, slots=True)
class Summary:
    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    """The sum of squared deviations from the mean."""

    @classmethod
    def of(cls, values: ArrayLike) -> Summary:
        sample = np.asarray(values, dtype=np.float64)
        if sample.size == 0:
            return cls()
        # Measured from the first value, a constant sample has a spread of exactly zero.
        shifted = sample - sample[0]
        centre = shifted.sum() / sample.size
        deviations = shifted - centre
        return cls(sample.size, float(sample[0] + centre), float((deviations * deviations).sum()))

    def __add__(self, other: Summary) -> Summary:
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * self.count * other.count / count
        return Summary(count, self.mean + gap * other.count / count, squares)

    @property
    def variance(self) -> float | None:
        """The sample variance; None where fewer than two values leave it undefined."""
        return self.squares / (self.count - 1) if self.count > 1 else None
