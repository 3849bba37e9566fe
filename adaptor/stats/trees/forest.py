"""Particle learning: for each new point, resample the trees by its predictive density, then stay, prune or grow."""

from __future__ import annotations

from collections import Counter
from copy import deepcopy

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.stats.trees.leaves import Leaves, Moments
from adaptor.stats.trees.particles import NodeIndices, Particles
from adaptor.stats.trees.splits import MIN_LEAF_SIZE, choose, draw_splits, leaf_score, split_probability

MOVES = ("stay", "prune", "grow")
STAY, PRUNE, GROW = range(3)
MAX_COLUMNS = 12
"""With more columns than this, a grow move tries a random subset of them."""
LARGE_LEAF = 32
"""A larger leaf is offered a split only at random, so that a point's cost does not rise with the leaf's size."""
CHUNK_SIZE = 256


class Forest:
    """Independent repetitions of the particle filter, whose predictions are averaged."""

    def __init__(self, leaves: Leaves, width: int, repetitions: int, particles: int, random: np.random.Generator):
        self.leaves, self.trees = leaves, Particles(repetitions * particles)
        self.rows, self.values = np.empty((0, width)), np.empty(0)
        self.moves: Counter[str] = Counter()
        self._shape, self._random = (repetitions, particles), random
        self.trees.score[:, 0] = np.log1p(-split_probability(np.zeros_like(self.trees.all)))

    def copy(self) -> Forest:
        return deepcopy(self)

    def learn(self, rows: Floats, values: Floats) -> None:
        """Trains on more points. Each repetition takes them in its own random order."""
        new = np.arange(len(values)) + len(self.values)
        self.rows, self.values = np.vstack([self.rows, rows]), np.concatenate([self.values, values])
        self.trees.reserve(len(new))
        for points in self._random.permuted(np.tile(new, (self._shape[0], 1)), axis=1).T:
            points = points.repeat(self._shape[1])
            paths = self.trees.paths(self.rows[points])
            self._propagate(points, paths[:, self._resample(paths[-1], self.values[points])])

    def predict(self, rows: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of a new value at each row, over all the trees."""
        means, variances = np.empty(len(rows)), np.empty(len(rows))
        for start in range(0, len(rows), CHUNK_SIZE):
            part = slice(start, start + CHUNK_SIZE)
            moments = self.trees.moments(self.trees.all[:, None], self.trees.leaves(rows[part]))
            mean, variance = self.leaves.predict(moments)
            means[part], variances[part] = mean.mean(axis=0), variance.mean(axis=0) + mean.var(axis=0)
        return means, variances

    def alc(self, rows: Floats, weights: Floats) -> Floats:
        """The ALC (active learning, Cohn) score of each row.

        It is the expected fall in the weighted sum of the predictive variances at all rows, if that row is measured.
        """
        trees, leaves = self.trees.all[:, None], self.trees.leaves(rows)
        nodes = trees * self.trees.used.shape[1] + leaves
        mass = np.bincount(nodes.ravel(), np.tile(weights, len(trees)))
        return np.asarray((self.leaves.gain(self.trees.moments(trees, leaves)) * mass[nodes]).mean(axis=0))

    def _resample(self, leaves: NodeIndices, values: Floats) -> NodeIndices:
        """Systematic resampling within each repetition. Returns each tree's ancestor; a survivor keeps its index."""
        before = self.trees.moments(self.trees.all, leaves)
        density = (self.leaves.evidence(before.adding(values)) - self.leaves.evidence(before)).reshape(self._shape)
        sums = np.exp(density - density.max(axis=1, keepdims=True)).cumsum(axis=1)
        edges = np.floor(sums / sums[:, -1:] * self._shape[1] + self._random.random((self._shape[0], 1)))
        offspring = np.diff(np.minimum(edges, self._shape[1]), prepend=0).astype(np.intp).ravel()
        ancestors, extinct = self.trees.all.copy(), np.flatnonzero(offspring == 0)
        ancestors[extinct] = self.trees.all.repeat(np.maximum(offspring - 1, 0))
        self.trees.overwrite(extinct, ancestors[extinct])
        return ancestors

    def _propagate(self, points: NodeIndices, paths: NodeIndices) -> None:
        trees, each, leaf = self.trees, self.trees.all, paths[-1]
        depth = (paths != leaf).sum(axis=0)
        above = np.maximum(depth - 1, 0)
        parent = paths[above, each]
        trees.set_moments(each, paths, trees.moments(each, paths).adding(self.values[points]))
        trees.leaf_of[each, points] = leaf

        # What each move would add to the tree's log posterior.
        changes = np.full((len(each), len(MOVES)), -np.inf)
        changes[:, STAY] = leaf_score(self.leaves, trees.moments(each, leaf), depth) - trees.score[each, leaf]
        pruned = leaf_score(self.leaves, trees.moments(each, parent), above) - trees.score[each, parent]
        changes[:, PRUNE] = np.where(depth > 0, pruned, -np.inf)
        moves = self._move(changes, leaf, depth)

        trees.score[each, paths] += changes[each, moves]
        if len(cut := np.flatnonzero(moves == PRUNE)):
            trees.collapse(cut, parent[cut])
        self.moves.update(dict(zip(MOVES, np.bincount(moves, minlength=len(MOVES)).tolist(), strict=True)))

    def _move(self, changes: Floats, leaf: NodeIndices, depth: NodeIndices) -> NodeIndices:
        """Draws each tree's move and applies the grow moves, whose score changes it writes into `changes`."""
        trees, random = self.trees, self._random
        size = trees.size[trees.all, leaf]
        growable = np.flatnonzero((size >= 2 * MIN_LEAF_SIZE) & (random.random(len(size)) * size < LARGE_LEAF))
        if not len(growable):
            return choose(changes, random)
        owners, points = trees.members(growable, leaf[growable])
        columns = random.permutation(self.rows.shape[1])[:MAX_COLUMNS]
        rows = self.rows.take(points, axis=0).take(columns, axis=1)
        splits = draw_splits(self.leaves, owners, rows, self.values[points], random)
        at_split = np.log(split_probability(depth[growable])) - trees.score[growable, leaf[growable]]
        changes[growable, GROW] = at_split + 2 * np.log1p(-split_probability(depth[growable] + 1)) + splits.evidence
        moves = choose(changes, random)

        grows = moves[growable] == GROW
        grown, left = growable[grows], np.zeros_like(growable)
        left[grows] = trees.split(grown, leaf[grown], columns[splits.column[grows]], splits.threshold[grows])
        changes[grown, GROW] = at_split[grows]
        for nodes, side in zip((left[grows], left[grows] + 1), splits.sides, strict=True):
            moments = Moments(*(part[grows] for part in side))
            trees.set_moments(grown, nodes, moments)
            trees.score[grown, nodes] = leaf_score(self.leaves, moments, depth[grown] + 1)
            changes[grown, GROW] += trees.score[grown, nodes]
        moved = grows[owners]
        trees.leaf_of[growable[owners[moved]], points[moved]] = left[owners[moved]] + splits.goes_right[moved]
        return moves
