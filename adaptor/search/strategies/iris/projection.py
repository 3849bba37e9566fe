"""Projecting a position onto a configuration that can be tried, given integers, choices, constraints and replays."""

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
from adaptor.study.situations import Key, hashable_key

SAMPLE_SIZE = 4000
RANDOM_POINTS = 64
FACE_TOLERANCE = 1e-7


class Projection:
    def __init__(self, space: Space, baseline: Configuration, seed: int) -> None:
        self.space, self._baseline, self._seed = space, baseline, seed
        self._exhausted: set[bytes] = set()
        """The simplices that contain no configuration but their vertices. That does not depend on the history."""

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @cached_property
    def pool(self) -> Floats:
        """All positions of a small space, or else a sample with many corners."""
        space, random = self.space, self.random()
        if space.recorded is not None:
            return space.recorded_positions
        baseline = space.positions([self._baseline])
        if is_enumerable(space):
            return around(space, baseline[0], random)
        anywhere = random.random((SAMPLE_SIZE, len(space.names)))
        corners = random.random(anywhere.shape).round()
        mixed = np.where(random.random(anywhere.shape) < 0.5, corners, anywhere)
        rows = np.vstack([corners, mixed, anywhere])
        if space.constraints:
            # Tight constraints leave little of the cube, so also sample near the baseline, which satisfies them.
            rows = np.vstack([rows, baseline + (mixed - baseline) * random.random((SAMPLE_SIZE, 1)) ** 3])
        return np.unique(np.vstack([space.legal(rows, random), baseline]), axis=0)

    def snapped(self, rows: Floats) -> Floats:
        """The existing positions nearest to these. A row that a constraint rules out may be missing."""
        if self.space.recorded is None:
            return self.space.legal(rows, self.random())
        return np.asarray(self.pool[self._tree.query(rows)[1]])

    def first_available(self, rows: Iterable[Floats], excluded: set[Key]) -> Configuration | None:
        options = (self.space.configuration(row, self._baseline) for row in rows)
        return next((each for each in options if hashable_key(each) not in excluded and self.space.allows(each)), None)

    def within(self, vertices: Floats, excluded: set[Key]) -> Configuration | None:
        """The available configuration nearest to a simplex's centroid, preferring those inside the simplex."""
        if vertices.tobytes() in self._exhausted:
            return None
        centroid = vertices.mean(axis=0)
        rows = self.pool if self.space.recorded is not None else self.snapped(_vertex_weights(len(vertices)) @ vertices)
        rows = rows[_inside(rows, vertices)]
        rows = rows[np.square(rows - centroid).sum(axis=1).argsort(kind="stable")]
        rows = np.vstack([rows, self.snapped(centroid[None])])
        rows = rows[np.abs(rows[:, None] - vertices).sum(axis=2).min(axis=1) > 1e-12]
        if not len(rows):
            self._exhausted.add(vertices.tobytes())
        return self.first_available(rows, excluded)

    def farthest(self, rows: Floats, excluded: set[Key]) -> Configuration | None:
        """The available configuration farthest from these rows. It is the fallback when no simplex contains one."""
        distances = KDTree(rows).query(self.pool)[0]
        order = (-distances).argsort(kind="stable")[: np.count_nonzero(distances)]
        return self.first_available(self.pool[order], excluded)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.pool)


@cache
def _vertex_weights(vertices: int) -> Floats:
    """The weights of the vertices for the centroid, the middle of each edge, and random points in the simplex."""
    alone = np.eye(vertices)
    edges = [(first + second) / 2 for first, second in combinations(alone, 2)]
    return np.vstack([alone.mean(axis=0), *edges, np.random.default_rng(0).dirichlet(np.ones(vertices), RANDOM_POINTS)])


def _inside(rows: Floats, vertices: Floats) -> Mask:
    edges, offsets = vertices[1:] - vertices[0], rows - vertices[0]
    weights = offsets @ np.linalg.pinv(edges)
    in_span = np.abs(weights @ edges - offsets).sum(axis=1) < FACE_TOLERANCE
    return np.asarray(in_span & (weights.min(axis=1) > -FACE_TOLERANCE) & (weights.sum(axis=1) < 1 + FACE_TOLERANCE))
