"""From a place in the unit cube to a configuration that exists: integers, choices, constraints and replays."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from adaptor.core.arrays import Floats, Mask
from adaptor.core.configuration import Configuration
from adaptor.search.candidates import around, is_enumerable
from adaptor.search.space import Space
from adaptor.study.situations import Key, key_of

SAMPLED = 4000
MIXES = 64
ON_A_FACE = 1e-7


class Projection:
    def __init__(self, space: Space, baseline: Configuration, seed: int) -> None:
        self.space, self._baseline, self._seed = space, baseline, seed
        self._full: set[bytes] = set()
        """Simplices with nothing but their vertices. That holds whatever the history."""

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @cached_property
    def pool(self) -> Floats:
        """All positions that there are, or a sample that is rich in corners."""
        space, random = self.space, self.random()
        if space.recorded is not None:
            return space.recorded_positions
        baseline = space.positions([self._baseline])
        if is_enumerable(space):
            return around(space, baseline[0], random)
        anywhere = random.random((SAMPLED, len(space.names)))
        corners = random.random(anywhere.shape).round()
        mixed = np.where(random.random(anywhere.shape) < 0.5, corners, anywhere)
        rows = np.vstack([corners, mixed, anywhere])
        if space.constraints:
            # Tight ones leave little of the cube, but the baseline satisfies them.
            rows = np.vstack([rows, baseline + (mixed - baseline) * random.random((SAMPLED, 1)) ** 3])
        return np.unique(np.vstack([space.legal(rows, random), baseline]), axis=0)

    def snapped(self, rows: Floats) -> Floats:
        """The positions that exist near these. One that a constraint rules out may be missing."""
        if self.space.recorded is None:
            return self.space.legal(rows, self.random())
        return np.asarray(self.pool[self._tree.query(rows)[1]])

    def first_free(self, rows: Iterable[Floats], spent: set[Key]) -> Configuration | None:
        options = (self.space.configuration(row, self._baseline) for row in rows)
        return next((each for each in options if key_of(each) not in spent and self.space.allows(each)), None)

    def within(self, vertices: Floats, spent: set[Key]) -> Configuration | None:
        """The centroid, or the nearest to it in the simplex. Failing that, the nearest outside."""
        if vertices.tobytes() in self._full:
            return None
        centroid = vertices.mean(axis=0)
        rows = self.pool if self.space.recorded is not None else self.snapped(_mixes(len(vertices)) @ vertices)
        rows = rows[_inside(rows, vertices)]
        rows = rows[np.square(rows - centroid).sum(axis=1).argsort(kind="stable")]
        rows = np.vstack([rows, self.snapped(centroid[None])])
        rows = rows[np.abs(rows[:, None] - vertices).sum(axis=2).min(axis=1) > 1e-12]
        if not len(rows):
            self._full.add(vertices.tobytes())
        return self.first_free(rows, spent)

    def remotest(self, rows: Floats, spent: set[Key]) -> Configuration | None:
        """For when no simplex has room: what is left lies outside them all, or was missed."""
        distances = KDTree(rows).query(self.pool)[0]
        return self.first_free(self.pool[(-distances).argsort(kind="stable")[: np.count_nonzero(distances)]], spent)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.pool)


@cache
def _mixes(vertices: int) -> Floats:
    """Weights of the vertices: for the centroid, the middle of each edge, and places all over the simplex."""
    alone = np.eye(vertices)
    edges = [(first + second) / 2 for first, second in combinations(alone, 2)]
    return np.vstack([alone.mean(axis=0), *edges, np.random.default_rng(0).dirichlet(np.ones(vertices), MIXES)])


def _inside(rows: Floats, vertices: Floats) -> Mask:
    edges, offsets = vertices[1:] - vertices[0], rows - vertices[0]
    weights = offsets @ np.linalg.pinv(edges)
    in_span = np.abs(weights @ edges - offsets).sum(axis=1) < ON_A_FACE
    return np.asarray(in_span & (weights.min(axis=1) > -ON_A_FACE) & (weights.sum(axis=1) < 1 + ON_A_FACE))
