"""The space that a set of terms spans over the cells.

Rows are weighted by the square root of their cell's count, which makes a fit to the cell means equal to a fit to
the raw events.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from adaptor.core.arrays import Floats
from adaptor.stats.anova.cell_table import CellTable, Term

_RANK_TOLERANCE = 1e-9
COEFFICIENT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Overlap:
    """A linearly dependent column that depends on terms other than its own term and that term's margins."""

    owner: Term
    repeats: frozenset[Term]
    coefficients: Floats
    """The column as a linear combination of the leading independent columns."""


@dataclass(frozen=True)
class ModelSpan:
    """The QR factorisation of the independent columns, with the term that owns each column."""

    table: CellTable
    q: Floats
    r: Floats
    owners: tuple[Term, ...]
    overlaps: tuple[Overlap, ...] = ()

    @classmethod
    def of_mean(cls, table: CellTable) -> ModelSpan:
        norm = np.sqrt(table.count)
        return cls(table, np.sqrt(table.counts)[:, None] / norm, np.array([[norm]]), ((),))

    @property
    def rank(self) -> int:
        return len(self.owners)

    def extended(self, terms: Sequence[Term]) -> ModelSpan:
        if not terms:
            return self
        table = self.table
        sources = [term for term in terms for _ in range(table.width(term))]
        block = np.hstack([table.columns(term) for term in terms])
        block *= np.sqrt(table.counts)[:, None]
        known = _project_out(self.q, block)
        q, r = _factorised(block)

        kept = list(range(len(sources)))
        tolerance = _RANK_TOLERANCE * np.sqrt(table.count)
        if len(r) < len(sources) or np.abs(r.diagonal()).min() <= tolerance:
            kept, rotation = _independent(r, [table.width(term) for term in terms], tolerance)
            q, r = q @ rotation, rotation.T @ r
        coordinates = np.vstack([known, r])
        triangle = np.triu(np.hstack([np.pad(self.r, ((0, len(kept)), (0, 0))), coordinates[:, kept]]))
        owners = self.owners + tuple(sources[column] for column in kept)

        redundant = sorted(set(range(len(sources))) - set(kept))
        overlaps = list(self.overlaps)
        if redundant:
            solved = np.linalg.solve(triangle, coordinates[:, redundant])
            for column, coefficients in zip(redundant, solved.T, strict=True):
                used = {owners[row] for row in np.flatnonzero(np.abs(coefficients) > COEFFICIENT_TOLERANCE)}
                # A term's margins are in every model that has the term, so depending on them changes no test.
                if repeats := frozenset(term for term in used if not set(term) <= set(sources[column])):
                    overlaps.append(Overlap(sources[column], repeats, coefficients))
        return ModelSpan(table, np.hstack([self.q, q]), triangle, owners, tuple(overlaps))

    def without(self, terms: Collection[Term]) -> ModelSpan:
        """Returns the span without the overlaps of these terms, which must own no independent column."""
        return replace(self, overlaps=tuple(each for each in self.overlaps if each.owner not in terms))


def _project_out(basis: Floats, block: Floats) -> Floats:
    """Subtracts from `block`, in place, its projection on an orthonormal basis, and returns the coordinates."""
    coordinates: Floats = basis.T @ block
    block -= basis @ coordinates
    # Reorthogonalize if most of a column was removed, because the remainder then has large rounding errors.
    if (np.einsum("ij,ij->j", block, block) < np.einsum("ij,ij->j", coordinates, coordinates)).any():
        correction = basis.T @ block
        block -= basis @ correction
        coordinates += correction
    return coordinates


def _factorised(block: Floats) -> tuple[Floats, Floats]:
    """A QR factorisation. For a well-conditioned block, Cholesky QR is several times faster and equally accurate."""
    gram = block.T @ block
    values = np.linalg.eigvalsh(gram)
    if values[0] <= 1e-3 * values[-1]:
        return np.linalg.qr(block)
    r = np.asarray(np.linalg.cholesky(gram, upper=True), dtype=np.float64)
    return block @ np.linalg.inv(r), r


def _independent(columns: Floats, widths: Sequence[int], tolerance: float) -> tuple[list[int], Floats]:
    """Returns the columns that add rank, earlier terms first, and an orthonormal basis that makes them triangular."""
    kept: list[int] = []
    basis = np.empty((len(columns), len(columns)), order="F")
    start = 0
    for width in widths:
        block = columns[:, start : start + width].copy()
        _project_out(basis[:, : len(kept)], block)
        q, r, pivots = linalg.qr(block, mode="economic", pivoting=True, check_finite=False)
        gain = int((np.abs(r.diagonal()) > tolerance).sum())
        basis[:, len(kept) : len(kept) + gain] = q[:, :gain]
        kept.extend((start + pivots[:gain]).tolist())
        start += width
    return kept, basis[:, : len(kept)]
