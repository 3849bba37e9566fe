"""Particle learning: for each new point, resample the trees by how well they foresaw it, then stay, prune or grow."""

from __future__ import annotations

from collections import Counter
from copy import deepcopy

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.stats.trees.leaves import Leaves, Moments
from adaptor.stats.trees.particles import NodeIndices, Particles
from adaptor.stats.trees.splits import SMALLEST_LEAF, choose, draw_splits, leaf_score, split_chance

MOVES = ("stay", "prune", "grow")
STAY, PRUNE, GROW = range(3)
MOST_COLUMNS = 12
"""Of more, a grow move tries a random part."""
LARGE_LEAF = 32
"""A larger leaf is offered a split only now and then, so that a point's cost does not rise with the leaf's size."""
CHUNK = 256


class Forest:
    """Independent repetitions of the filter, whose predictions are averaged."""

    def __init__(self, leaves: Leaves, width: int, repetitions: int, particles: int, random: np.random.Generator):
        self.leaves, self.trees = leaves, Particles(repetitions * particles)
        self.rows, self.values = np.empty((0, width)), np.empty(0)
        self.moves: Counter[str] = Counter()
        self._shape, self._random = (repetitions, particles), random
        self.trees.score[:, 0] = np.log1p(-split_chance(np.zeros_like(self.trees.all)))

    def copy(self) -> Forest:
        return deepcopy(self)

    def learn(self, rows: Floats, values: Floats) -> None:
        """Each repetition takes these points in an order of its own."""
        new = np.arange(len(values)) + len(self.values)
        self.rows, self.values = np.vstack([self.rows, rows]), np.concatenate([self.values, values])
        self.trees.expect(len(new))
        for points in self._random.permuted(np.tile(new, (self._shape[0], 1)), axis=1).T:
            points = points.repeat(self._shape[1])
            paths = self.trees.paths(self.rows[points])
            self._propagate(points, paths[:, self._resample(paths[-1], self.values[points])])

    def predict(self, rows: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of a new value at each row, over all the trees."""
        means, variances = np.empty(len(rows)), np.empty(len(rows))
        for start in range(0, len(rows), CHUNK):
            part = slice(start, start + CHUNK)
            mean, variance = self.leaves.predict(
                self.trees.moments(self.trees.all[:, None], self.trees.leaves(rows[part]))
            )
            means[part], variances[part] = mean.mean(axis=0), variance.mean(axis=0) + mean.var(axis=0)
        return means, variances

    def alc(self, rows: Floats, weights: Floats) -> Floats:
        """For each row: how much measuring it should lower the weighted sum of the predictive variance at all rows."""
        trees, leaves = self.trees.all[:, None], self.trees.leaves(rows)
        places = trees * self.trees.used.shape[1] + leaves
        mass = np.bincount(places.ravel(), np.tile(weights, len(trees)))
        return np.asarray((self.leaves.gain(self.trees.moments(trees, leaves)) * mass[places]).mean(axis=0))

    def _resample(self, leaves: NodeIndices, values: Floats) -> NodeIndices:
        """Systematic, within each repetition. Returns each tree's ancestor; a survivor keeps its place."""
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
        """Draws each tree's move and carries out the growing, whose change it writes into `changes`."""
        trees, random = self.trees, self._random
        size = trees.size[trees.all, leaf]
        able = np.flatnonzero((size >= 2 * SMALLEST_LEAF) & (random.random(len(size)) * size < LARGE_LEAF))
        if not len(able):
            return choose(changes, random)
        owners, points = trees.members(able, leaf[able])
        columns = random.permutation(self.rows.shape[1])[:MOST_COLUMNS]
        rows = self.rows.take(points, axis=0).take(columns, axis=1)
        splits = draw_splits(self.leaves, owners, rows, self.values[points], random)
        fork = np.log(split_chance(depth[able])) - trees.score[able, leaf[able]]
        changes[able, GROW] = fork + 2 * np.log1p(-split_chance(depth[able] + 1)) + splits.evidence
        moves = choose(changes, random)

        grows = moves[able] == GROW
        grown, left = able[grows], np.zeros_like(able)
        left[grows] = trees.split(grown, leaf[grown], columns[splits.column[grows]], splits.threshold[grows])
        changes[grown, GROW] = fork[grows]
        for nodes, side in zip((left[grows], left[grows] + 1), splits.sides, strict=True):
            moments = Moments(*(part[grows] for part in side))
            trees.set_moments(grown, nodes, moments)
            trees.score[grown, nodes] = leaf_score(self.leaves, moments, depth[grown] + 1)
            changes[grown, GROW] += trees.score[grown, nodes]
        moved = grows[owners]
        trees.leaf_of[able[owners[moved]], points[moved]] = left[owners[moved]] + splits.goes_right[moved]
        return moves
