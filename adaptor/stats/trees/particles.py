"""Many binary trees in shared arrays, one row per tree, so that one numpy call updates them all."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from adaptor.core.arrays import Floats
from adaptor.stats.trees.leaves import Moments

NodeIndices = NDArray[np.intp]

UNSEEN = 1
"""Marks a point that is not learnt yet. Nodes come in pairs of siblings, and the root, node 0, leaves 1 unused."""

_BY_NODE = ("child", "column", "threshold", "size", "mean", "squares", "score", "used")


class Particles:
    """The trees. A leaf is its own child and has an infinite threshold, so all trees can descend in step."""

    def __init__(self, count: int) -> None:
        self.all = np.arange(count)
        self.child = np.zeros((count, 2), dtype=np.int32)
        """The left child, for values up to the threshold. The right child has the next index."""
        self.column = np.zeros((count, 2), dtype=np.int32)
        self.threshold = np.full((count, 2), np.inf)
        self.size, self.mean, self.squares = (np.zeros((count, 2)) for _ in range(3))
        self.score = np.zeros((count, 2))
        """The log prior plus the log marginal likelihood of the subtree."""
        self.used = np.ones((count, 2), dtype=bool)
        self.leaf_of: NDArray[np.signedinteger] = np.empty((count, 0), dtype=np.int16)
        """The leaf of each point. Every update reads the whole array, so its type is as narrow as the nodes allow."""

    def moments(self, trees: NodeIndices, nodes: NodeIndices) -> Moments:
        at = trees * self.child.shape[1] + nodes
        return Moments(self.size.take(at), self.mean.take(at), self.squares.take(at))

    def set_moments(self, trees: NodeIndices, nodes: NodeIndices, moments: Moments) -> None:
        at = trees * self.child.shape[1] + nodes
        for array, values in zip((self.size, self.mean, self.squares), moments, strict=True):
            array.put(at, values)

    def reserve(self, points: int) -> None:
        self.leaf_of = np.pad(self.leaf_of, ((0, 0), (0, points)), constant_values=UNSEEN)

    def paths(self, rows: Floats) -> NodeIndices:
        """Each tree's path to the leaf of its own row, one level per array row. A leaf repeats to the last level."""
        starts, cells = self.all * self.child.shape[1], self.all * rows.shape[1]
        levels = [np.zeros_like(self.all)]
        while ((nodes := self._below(starts + levels[-1], rows, cells)) != levels[-1]).any():
            levels.append(nodes)
        return np.array(levels)

    def leaves(self, rows: Floats) -> NodeIndices:
        """The leaf of every row in every tree, with shape (trees, rows)."""
        starts, cells = self.all[:, None] * self.child.shape[1], np.arange(len(rows)) * rows.shape[1]
        nodes: NodeIndices = np.zeros((len(self.all), len(rows)), dtype=np.intp)
        rows = np.ascontiguousarray(rows)
        while ((below := self._below(starts + nodes, rows, cells)) != nodes).any():
            nodes = below
        return nodes

    def members(self, trees: NodeIndices, leaves: NodeIndices) -> tuple[NodeIndices, NodeIndices]:
        """The points in these leaves: for each, the index of its tree in the sorted `trees`, and its own index."""
        wanted = np.full(len(self.all), -1, dtype=self.leaf_of.dtype)
        wanted[trees] = leaves
        owners, points = np.divmod(np.flatnonzero(self.leaf_of == wanted[:, None]), self.leaf_of.shape[1])
        return (np.cumsum(wanted >= 0) - 1)[owners], points

    def overwrite(self, trees: NodeIndices, sources: NodeIndices) -> None:
        for name in (*_BY_NODE, "leaf_of"):
            array = getattr(self, name)
            array[trees] = array[sources]

    def split(self, trees: NodeIndices, leaves: NodeIndices, columns: NodeIndices, thresholds: Floats) -> NodeIndices:
        """Splits the leaves and returns the left children. The caller fills in their moments, scores and points."""
        if self.used[trees].all(axis=1).any():
            more = 2 * (self.used.shape[1] // 8 + 4)
            for name in _BY_NODE:
                setattr(self, name, np.pad(getattr(self, name), ((0, 0), (0, more))))
            if self.used.shape[1] > np.iinfo(self.leaf_of.dtype).max:
                self.leaf_of = self.leaf_of.astype(np.int32)
        left: NodeIndices = self.used[trees].argmin(axis=1)
        for nodes in (left, left + 1):
            self.used[trees, nodes] = True
            self._make_leaves(trees, nodes)
        self.child[trees, leaves], self.column[trees, leaves], self.threshold[trees, leaves] = left, columns, thresholds
        return left

    def collapse(self, trees: NodeIndices, nodes: NodeIndices) -> None:
        """Prunes the subtrees: each node becomes the leaf of all the points below it."""
        owners, inner = trees, nodes
        while len(owners):
            left = self.child[owners, inner].astype(np.intp)
            owners, below = np.tile(owners, 2), np.concatenate([left, left + 1])
            self.used[owners, below] = False
            goes_on = self.child[owners, below] != below
            owners, inner = owners[goes_on], below[goes_on]
        self._make_leaves(trees, nodes)
        former = self.leaf_of[trees]
        kept = self.used.take(trees[:, None] * self.used.shape[1] + former)
        self.leaf_of[trees] = np.where(kept, former, nodes[:, None])

    def _make_leaves(self, trees: NodeIndices, nodes: NodeIndices) -> None:
        self.child[trees, nodes], self.column[trees, nodes], self.threshold[trees, nodes] = nodes, 0, np.inf

    def _below(self, at: NodeIndices, rows: Floats, cells: NodeIndices) -> NodeIndices:
        return np.asarray(self.child.take(at) + (rows.take(cells + self.column.take(at)) > self.threshold.take(at)))
