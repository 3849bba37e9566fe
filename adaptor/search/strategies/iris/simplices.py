"""The Delaunay simplices of some points: intervals, triangles, tetrahedra and so on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import Delaunay

from adaptor.core.arrays import Floats, Integers

MOST_SIMPLICES = 60_000
"""There are about d! for each point. Of more than this, only a sample is found."""
PROBES = 32
FLAT = 1e-9


@dataclass(frozen=True, slots=True)
class Mesh:
    simplices: Integers
    """The numbers of each one's vertices."""
    sizes: Floats
    """Each one's volume, as a part of the unit cube's."""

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
        elif rank <= 3 or count * math.factorial(rank) <= MOST_SIMPLICES:
            # A grid has no single triangulation. Qhull's joggle picks one, and always the same.
            simplices = Delaunay(points, qhull_options="QJ Qbb").simplices
        else:
            simplices = _probed(points, random)
        stretches = np.linalg.svd(points[simplices[:, 1:]] - points[simplices[:, :1]], compute_uv=False)
        sizes = (stretches / np.arange(1, rank + 1)).prod(axis=1)
        solid = (stretches[:, -1] > FLAT * stretches[:, 0]) & (sizes > 0)
        return cls(simplices[solid], sizes[solid])


def _in_their_span(rows: Floats) -> Floats:
    """An equation between parameters, or a replay, may keep all points in a line or a plane."""
    _, stretches, directions = np.linalg.svd(rows - rows[0], full_matrices=False)
    spanned = directions[stretches > FLAT]
    return rows if len(spanned) == rows.shape[1] else rows @ spanned.T


def _probed(points: Floats, random: np.random.Generator) -> Integers:
    """The simplices that hold some random places, so that a large one is likely to be among them.

    Of all ways to mix the points into a place, its Delaunay simplex has the least mean squared norm.
    """
    count, rank = points.shape
    mixing, norms = np.vstack([points.T, np.ones(count)]), np.square(points).sum(axis=1)
    found = []
    for _ in range(PROBES):
        # Mostly a few points, since an even mix of all would always lie near the middle.
        weights = 0.95 * random.dirichlet(np.full(count, 3 / count)) + 0.05 * random.dirichlet(np.ones(count))
        solution = linprog(norms, A_eq=mixing, b_eq=mixing @ weights, method="highs-ds", options={"presolve": False})
        if solution.success:
            found.append(np.sort(solution.x.argsort()[-rank - 1 :]))
    return np.unique(np.array(found, dtype=np.int64).reshape(-1, rank + 1), axis=0)
