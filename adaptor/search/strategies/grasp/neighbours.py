"""Euclidean distance between jobs. One step leads to a number's next value, or to any other category."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from adaptor.core.arrays import Floats, Integers
from adaptor.search.strategies.grasp.lattice import Lattice

MAX_STEPS = 8
"""A number's range is at most this many steps. If it has more values, one step passes several."""
MAX_MOVES = 4096
COST_UNITS = 1024
"""A squared radius is divided into this many units, so that moves can be counted by their integer cost."""
TOLERANCE = 1e-9


class Neighbours:
    def __init__(self, lattice: Lattice) -> None:
        self._sizes, self._ordered = lattice.sizes, lattice.ordered
        self._strides = np.maximum((lattice.sizes - 1) / MAX_STEPS, 1)
        self._moves: dict[float, tuple[Integers, float]] = {}

    def distances(self, rows: Integers, others: Integers) -> Floats:
        ordered, categorical = self._ordered, ~self._ordered
        squares = np.zeros((len(rows), len(others)))
        if ordered.any():
            strides = self._strides[ordered]
            squares += cdist(rows[:, ordered] / strides, others[:, ordered] / strides, "sqeuclidean")
        if categorical.any():
            squares += cdist(rows[:, categorical], others[:, categorical], "hamming") * categorical.sum()
        # Equal distances must compare as equal, with each other and with a radius.
        return np.sqrt(squares).round(9)

    def nearest(self, rows: Integers, centre: Integers) -> Integers:
        """The rows within one step of the centre, or else the nearest rows."""
        distances = self.distances(rows, centre[None])[:, 0]
        return rows[distances <= max(distances.min(initial=np.inf), 1)]

    def around(
        self, centres: Integers, radius: float, max_rows: int, random: np.random.Generator
    ) -> tuple[Integers, Integers, float]:
        """The rows within the radius of each centre, or a sample of at most `max_rows`.

        Also returns the index of each row's centre, and the sampling weight: how many rows each one represents.
        """
        if radius not in self._moves:
            self._moves[radius] = self._moves_within(radius)
        moves, weight = self._moves[radius]
        pairs = len(centres) * len(moves)
        chosen = np.arange(pairs) if pairs <= max_rows else random.choice(pairs, max_rows, replace=False)
        origins = chosen // len(moves)
        rows = centres[origins] + moves[chosen % len(moves)]
        rows = np.where(self._ordered, rows, rows % self._sizes)
        inside = ((rows >= 0) & (rows < self._sizes)).all(axis=1)
        return rows[inside], origins[inside], weight * max(pairs / max_rows, 1)

    def _moves_within(self, radius: float) -> tuple[Integers, float]:
        """All moves within the radius, or a uniform sample, and the sampling weight.

        Dynamic programming counts the moves without listing them.
        """
        shifts, squares = zip(*(self._shifts(column, radius) for column in range(len(self._sizes))), strict=True)
        costs = [(each / radius**2 * COST_UNITS).astype(np.int64) for each in squares]
        # ways[column][units]: the moves of this parameter and the later ones that cost no more than that.
        ways = [np.ones(COST_UNITS + 1)]
        for cost in reversed(costs):
            ways.insert(0, np.convolve(ways[0], np.bincount(cost))[: COST_UNITS + 1])
        total, random = float(ways[0][COST_UNITS]), np.random.default_rng(0)
        count = int(min(total, MAX_MOVES))
        moves, lengths = np.empty((count, len(costs)), dtype=np.int64), np.zeros(count)
        ranks, left, every = np.arange(count, dtype=float), np.full(count, COST_UNITS), np.arange(count)
        for column, cost in enumerate(costs):
            after = left[:, None] - cost
            options = np.where(after >= 0, ways[column + 1][np.maximum(after, 0)], 0)
            ends = options.cumsum(axis=1)
            if total > count:
                ranks = random.random(count) * ends[:, -1]
            chosen = (ends > ranks[:, None]).argmax(axis=1)
            ranks, left = ranks - (ends - options)[every, chosen], after[every, chosen]
            moves[:, column], lengths = shifts[column][chosen], lengths + squares[column][chosen]
        # Costs were rounded down, which lets in a few that are too long.
        return moves[lengths <= radius**2 + TOLERANCE], total / count

    def _shifts(self, column: int, radius: float) -> tuple[Integers, Floats]:
        """The moves of one parameter, and their squared lengths. Categories wrap around."""
        size, stride = int(self._sizes[column]), float(self._strides[column])
        if not self._ordered[column]:
            return np.arange(size), np.minimum(np.arange(size), 1.0)
        reach = min(int(radius * stride + TOLERANCE), size - 1)
        shifts = np.arange(-reach, reach + 1)
        return shifts, (shifts / stride) ** 2
