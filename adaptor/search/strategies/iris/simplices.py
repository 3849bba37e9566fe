"""The Delaunay simplices of some points: intervals, triangles, tetrahedra and so on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import Delaunay

from adaptor.core.arrays import Floats, Integers

MAX_SIMPLICES = 60_000
"""In d dimensions there are about d! simplices for each point. Beyond this number, only a sample is found."""
PROBES = 32
TOLERANCE = 1e-9


@dataclass(frozen=True, slots=True)
class Mesh:
    simplices: Integers
    """The indexes of each simplex's vertices."""
    sizes: Floats
    """Each simplex's volume, as a fraction of the unit cube."""

    @property
    def rank(self) -> int:
        return int(self.simplices.shape[1]) - 1

    @classmethod
    def of(cls, rows: Floats, random: np.random.Generator) -> Mesh:
        points = _in_their_span(rows)
        count, rank = points.shape
        if rank == 0:
            return cls(np.zeros((0, 1), dtype=np.int64), np.zeros(0))
        if rank == 1:
            order = points[:, 0].argsort()
            simplices = np.column_stack([order[:-1], order[1:]])
        elif count == rank + 1:
            simplices = np.arange(count)[None]
        elif rank <= 3 or count * math.factorial(rank) <= MAX_SIMPLICES:
            # A grid has no unique triangulation. Qhull's joggle picks one, and always the same.
            simplices = Delaunay(points, qhull_options="QJ Qbb").simplices
        else:
            simplices = _sampled_simplices(points, random)
        singular_values = np.linalg.svd(points[simplices[:, 1:]] - points[simplices[:, :1]], compute_uv=False)
        sizes = (singular_values / np.arange(1, rank + 1)).prod(axis=1)
        has_volume = (singular_values[:, -1] > TOLERANCE * singular_values[:, 0]) & (sizes > 0)
        return cls(simplices[has_volume], sizes[has_volume])


def _in_their_span(rows: Floats) -> Floats:
    """The rows in coordinates of their affine span. An equality constraint or a replay may confine them to a plane."""
    _, singular_values, directions = np.linalg.svd(rows - rows[0], full_matrices=False)
    spanned = directions[singular_values > TOLERANCE]
    return rows if len(spanned) == rows.shape[1] else rows @ spanned.T


def _sampled_simplices(points: Floats, random: np.random.Generator) -> Integers:
    """The simplices that contain some random positions, so that a large simplex is likely to be among them.

    Of all convex combinations of the points that give a position, the one on its Delaunay simplex has the least
    weighted mean of squared norms. A linear program finds it.
    """
    count, rank = points.shape
    mixing, norms = np.vstack([points.T, np.ones(count)]), np.square(points).sum(axis=1)
    found = []
    for _ in range(PROBES):
        # Put most weight on a few points, since an even mix of all would always lie near the middle.
        weights = 0.95 * random.dirichlet(np.full(count, 3 / count)) + 0.05 * random.dirichlet(np.ones(count))
        solution = linprog(norms, A_eq=mixing, b_eq=mixing @ weights, method="highs-ds", options={"presolve": False})
        if solution.success:
            found.append(np.sort(solution.x.argsort()[-rank - 1 :]))
    return np.unique(np.array(found, dtype=np.int64).reshape(-1, rank + 1), axis=0)
