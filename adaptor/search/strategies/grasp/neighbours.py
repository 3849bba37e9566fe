"""Euclidean distance between jobs, in steps: to a number's next value, or to any other name."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from adaptor.core.arrays import Floats, Integers
from adaptor.search.strategies.grasp.lattice import Lattice

MOST_STEPS = 8
"""From end to end of a number. With more values than that, a step passes several."""
MOST_MOVES = 4096
UNITS = 1024
"""Into which a squared radius is cut, so that moves can be counted by their cost."""
ROUNDING = 1e-9


class Neighbours:
    def __init__(self, lattice: Lattice) -> None:
        self._sizes, self._ordered = lattice.sizes, lattice.ordered
        self._strides = np.maximum((lattice.sizes - 1) / MOST_STEPS, 1)
        self._moves: dict[float, tuple[Integers, float]] = {}

    def distances(self, rows: Integers, others: Integers) -> Floats:
        ordered, names = self._ordered, ~self._ordered
        squares = np.zeros((len(rows), len(others)))
        if ordered.any():
            strides = self._strides[ordered]
            squares += cdist(rows[:, ordered] / strides, others[:, ordered] / strides, "sqeuclidean")
        if names.any():
            squares += cdist(rows[:, names], others[:, names], "hamming") * names.sum()
        # Equal distances must compare as equal, with each other and with a radius.
        return np.sqrt(squares).round(9)

    def nearest(self, rows: Integers, centre: Integers) -> Integers:
        """Those within a step of the centre, or else the nearest."""
        distances = self.distances(rows, centre[None])[:, 0]
        return rows[distances <= max(distances.min(initial=np.inf), 1)]

    def around(
        self, centres: Integers, radius: float, most: int, random: np.random.Generator
    ) -> tuple[Integers, Integers, float]:
        """The rows within the radius of each centre, or a sample; each one's centre; and how many each stands for."""
        if radius not in self._moves:
            self._moves[radius] = self._moves_within(radius)
        moves, weight = self._moves[radius]
        pairs = len(centres) * len(moves)
        chosen = np.arange(pairs) if pairs <= most else random.choice(pairs, most, replace=False)
        origins = chosen // len(moves)
        rows = centres[origins] + moves[chosen % len(moves)]
        rows = np.where(self._ordered, rows, rows % self._sizes)
        inside = ((rows >= 0) & (rows < self._sizes)).all(axis=1)
        return rows[inside], origins[inside], weight * max(pairs / most, 1)

    def _moves_within(self, radius: float) -> tuple[Integers, float]:
        """All of them, or an even sample and how many each stands for. They are counted without being listed."""
        shifts, squares = zip(*(self._shifts(column, radius) for column in range(len(self._sizes))), strict=True)
        costs = [(each / radius**2 * UNITS).astype(np.int64) for each in squares]
        # ways[column][units]: the moves of this parameter and the later ones that cost no more than that.
        ways = [np.ones(UNITS + 1)]
        for cost in reversed(costs):
            ways.insert(0, np.convolve(ways[0], np.bincount(cost))[: UNITS + 1])
        total, random = float(ways[0][UNITS]), np.random.default_rng(0)
        count = int(min(total, MOST_MOVES))
        moves, lengths = np.empty((count, len(costs)), dtype=np.int64), np.zeros(count)
        ranks, left, every = np.arange(count, dtype=float), np.full(count, UNITS), np.arange(count)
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
        return moves[lengths <= radius**2 + ROUNDING], total / count

    def _shifts(self, column: int, radius: float) -> tuple[Integers, Floats]:
        """The moves of one parameter, and their squared lengths. Names wrap around."""
        size, stride = int(self._sizes[column]), float(self._strides[column])
        if not self._ordered[column]:
            return np.arange(size), np.minimum(np.arange(size), 1.0)
        reach = min(int(radius * stride + ROUNDING), size - 1)
        shifts = np.arange(-reach, reach + 1)
        return shifts, (shifts / stride) ** 2
