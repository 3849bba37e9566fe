"""The covariance function of the Gaussian process."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from adaptor.core.arrays import Floats
from adaptor.search.gp.settings import GP


@dataclass(frozen=True, slots=True)
class Kernel:
    """Additive main effects, which a few trials can learn, plus a Matérn 5/2 kernel for the interactions."""

    ordered: tuple[bool, ...]
    inverse_squared_lengths: Floats
    """Each parameter's inverse squared length scale. It also sets the parameter's share of the main effects."""
    interaction_variance: float
    main_variance: float
    fine_columns: tuple[int, ...] = ()
    """The columns whose main effect has an extra term with a short length scale."""

    @classmethod
    def prior(cls, ordered: tuple[bool, ...], variance: float = 1.0, fine_columns: tuple[int, ...] = ()) -> Kernel:
        """The kernel whose hyperparameters are at their prior medians."""
        inverse_squares = np.ones(len(ordered)) / (GP.length_scale**2 * max(len(ordered), 1))
        return cls(ordered, inverse_squares, variance * (1 - GP.main_share), variance * GP.main_share, fine_columns)

    @property
    def variance(self) -> float:
        return self.interaction_variance + self.main_variance

    def __call__(self, first: Floats, second: Floats) -> Floats:
        """The covariance of each position in `first` with each position in `second`."""
        distance, main = np.zeros((2, len(first), len(second)))
        for column, (ordered, weight) in enumerate(zip(self.ordered, self.inverse_squared_lengths, strict=True)):
            values, indexes = np.unique(first[:, column], return_inverse=True)
            squares = squared_distances(values, second[:, column], ordered)
            distance += (weight * squares)[indexes]
            main += (weight / self.inverse_squared_lengths.sum() * self.main_effect(column, squares))[indexes]
        return self.interaction_variance * matern(distance) + self.main_variance * main

    def main_effect(self, column: int, squares: Floats) -> Floats:
        """The correlation of one parameter's main effect at these squared distances."""
        smooth = matern(squares / GP.main_length_scale**2)
        if column not in self.fine_columns:
            return smooth
        return smooth + GP.fine_share * (matern(squares / GP.fine_length_scale**2) - smooth)


def same_position(first: Floats, second: Floats) -> Floats:
    """The Kronecker delta kernel: 1 where two positions are equal, else 0."""
    return np.asarray(cdist(first, second, "sqeuclidean") < 1e-18, dtype=float)


def squared_distances(first: Floats, second: Floats, ordered: bool) -> Floats:
    squares = np.square(first[:, None] - second)
    return np.asarray(squares if ordered else GP.categorical_distance * (squares > 1e-18))


def matern(squares: Floats) -> Floats:
    root = math.sqrt(5) * np.sqrt(squares)
    return np.asarray((1 + root + root**2 / 3) * np.exp(-root))
