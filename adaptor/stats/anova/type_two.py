"""Type II degrees of freedom and sums of squares, for every term from one factorisation."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from adaptor.core.arrays import Floats
from adaptor.stats.anova.cell_table import Term
from adaptor.stats.anova.span import COEFFICIENT_TOLERANCE, ModelSpan


class TypeTwoTests:
    def __init__(self, span: ModelSpan) -> None:
        self._span = span
        self._rows_of: dict[Term, tuple[NDArray[np.intp], NDArray[np.intp]]] = {}

    def df(self, term: Term) -> int:
        """The rank that the term adds to all the terms that do not contain it."""
        above, own = self._rows(term)
        with_term, without_term = self._constraints(term, above, own)
        return len(own) + _rank(with_term) - _rank(without_term)

    def sum_of_squares(self, term: Term) -> float:
        """What the term explains beyond all the terms that do not contain it."""
        above, own = self._rows(term)
        with_term, without_term = self._constraints(term, above, own)
        # A row of r's inverse is orthogonal to every independent column but one, so a few rows span everything that a
        # smaller model leaves unexplained. No model needs to be refitted.
        directions = self._inverse[np.concatenate([above, own])]
        if with_term.size or without_term.size:
            gap = self._projection(_null_space(without_term) @ directions)
            gap -= self._projection(_null_space(with_term) @ directions[: len(above)])
            return float(gap @ gap)
        if len(directions) == 1:
            return float((directions[0] @ self._response) ** 2 / (directions[0] @ directions[0]))
        triangle = np.asarray(np.linalg.qr(np.vstack([directions, self._response]).T, mode="r"))
        return float((triangle[len(above) : len(directions), -1] ** 2).sum())

    def lack_of_fit(self) -> float:
        if self._span.rank == len(self._span.table):
            return 0.0
        residuals = np.sqrt(self._span.table.counts) * self._span.table.deviations - self._span.q @ self._response
        return float(residuals @ residuals)

    @cached_property
    def _response(self) -> Floats:
        return self._span.q.T @ (np.sqrt(self._span.table.counts) * self._span.table.deviations)

    @cached_property
    def _inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self._span.r), dtype=np.float64)

    @cached_property
    def _involves(self) -> NDArray[np.bool_]:
        involves = np.zeros((self._span.rank, len(self._span.table.factors)), dtype=bool)
        for row, owner in enumerate(self._span.owners):
            involves[row, list(owner)] = True
        return involves

    @cached_property
    def _orders(self) -> NDArray[np.intp]:
        return np.array([len(owner) for owner in self._span.owners], dtype=np.intp)

    @cached_property
    def _overlap_coefficients(self) -> Floats:
        matrix = np.zeros((self._span.rank, len(self._span.overlaps)))
        for column, overlap in enumerate(self._span.overlaps):
            matrix[: len(overlap.coefficients), column] = overlap.coefficients
        return matrix

    def _rows(self, term: Term) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Indices of the independent columns of the terms that contain this term, and of the term itself."""
        if term not in self._rows_of:
            rows = np.flatnonzero(self._involves[:, list(term)].all(axis=1))
            own = self._orders[rows] == len(term)
            self._rows_of[term] = rows[~own], rows[own]
        return self._rows_of[term]

    def _constraints(self, term: Term, above: NDArray[np.intp], own: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """The dependent columns' coefficients on the removed columns, for the models with and without the term."""
        if not self._span.overlaps:
            return np.empty((len(above), 0)), np.empty((len(above) + len(own), 0))
        outside = np.array([not set(term) <= set(each.owner) for each in self._span.overlaps], dtype=bool)
        inside = np.array([each.owner == term for each in self._span.overlaps], dtype=bool)
        removed = self._overlap_coefficients[np.concatenate([above, own])]
        return _significant(removed[: len(above), outside | inside]), _significant(removed[:, outside])

    def _projection(self, directions: Floats) -> Floats:
        basis = np.linalg.qr(directions.T).Q
        return np.asarray(basis @ (basis.T @ self._response))


def _significant(matrix: Floats) -> Floats:
    return matrix[:, (np.abs(matrix) > COEFFICIENT_TOLERANCE).any(axis=0)]


def _rank(matrix: Floats) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=COEFFICIENT_TOLERANCE)) if matrix.size else 0


def _null_space(constraints: Floats) -> Floats:
    """Returns a basis, as rows, of the orthogonal complement of the constraints' columns."""
    if not constraints.size:
        return np.eye(len(constraints))
    return np.asarray(np.linalg.svd(constraints).U[:, _rank(constraints) :].T)
