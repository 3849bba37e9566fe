"""The covariance function of the Gaussian process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from adaptor.core.arrays import Floats, Integers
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
        if not first.size:
            return np.full((len(first), len(second)), self.interaction_variance)
        # Most candidates differ from a typical one in few columns, so only the differences are summed.
        typical, width = np.sort(first, axis=0)[len(first) // 2], first.shape[1]
        rows, columns = np.nonzero(first != typical)
        # A complex number holds a column and a value, so that each distinct pair is computed once.
        cells, indexes = np.unique(columns + 1j * first[rows, columns], return_inverse=True)
        changes = csr_array((np.ones(len(rows)), (rows, indexes)), shape=(len(first), len(cells)))
        columns = np.append(np.arange(width), cells.real.astype(int))
        squares = self.squares(columns, np.append(typical, cells.imag)[:, None] - second.T[columns])
        weights = self.inverse_squared_lengths[columns, None]

        def summed(terms: Floats) -> Floats:
            return np.asarray(terms[:width].sum(axis=0) + changes @ (terms[width:] - terms[columns[width:]]))

        main = summed(weights * self.main_effects(columns, squares)) / self.inverse_squared_lengths.sum()
        joint = matern(np.maximum(summed(weights * squares), 0))
        return np.asarray(self.interaction_variance * joint + self.main_variance * main)

    def squares(self, columns: Integers, differences: Floats) -> Floats:
        """The squared distances for differences of positions, which have a row for each of `columns`."""
        squares, unordered = np.square(differences), ~np.array(self.ordered, dtype=bool)[columns]
        squares[unordered] = GP.categorical_distance * (squares[unordered] > 1e-18)
        return squares

    def main_effects(self, columns: Integers, squares: Floats) -> Floats:
        """The correlation of each column's main effect at its row of squared distances."""
        correlations, is_fine = matern(squares / GP.main_length_scale**2), np.isin(columns, self.fine_columns)
        fine = matern(squares[is_fine] / GP.fine_length_scale**2)
        correlations[is_fine] += GP.fine_share * (fine - correlations[is_fine])
        return correlations


def same_position(first: Floats, second: Floats) -> Floats:
    """The Kronecker delta kernel: 1 where two positions are equal, else 0."""
    return np.asarray(cdist(first, second, "sqeuclidean") < 1e-18, dtype=float)


def squared_distances(first: Floats, second: Floats, ordered: bool) -> Floats:
    squares = np.square(first[:, None] - second)
    return np.asarray(squares if ordered else GP.categorical_distance * (squares > 1e-18))


def matern(squares: Floats) -> Floats:
    """The Matérn 5/2 correlation. It works in place, since large temporary arrays cost more than the arithmetic."""
    root = np.multiply(squares, 5.0)
    np.sqrt(root, out=root)
    polynomial = np.multiply(squares, 5 / 3)
    polynomial += root
    polynomial += 1
    polynomial *= np.exp(np.negative(root, out=root), out=root)
    return np.asarray(polynomial)
