"""The scored events of a confirmation. One that is measured by time keeps a random sample, to bound its memory."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask

MAX_EVENTS = 200_000


class ConfirmationSample:
    """Each event draws a fixed random number, and is kept while that number is below `fraction`.

    The fraction halves as the count doubles. So the sample spans the whole time, and does not depend on the batches.
    """

    def __init__(self, capacity: float) -> None:
        self._capacity, self._random = capacity, np.random.default_rng(0)
        self._parts: list[tuple[Floats, Mask, Integers, Integers, Floats]] = []
        self.seen = 0
        self.fraction = 1.0

    def add(self, values: Floats, candidate: Mask, users: Integers, pairs: Integers) -> None:
        draws, before = self._random.random(len(values)), self.fraction
        self.seen += len(values)
        while self.seen * self.fraction > self._capacity:
            self.fraction /= 2
        kept = draws < self.fraction
        if kept.any() or not self._parts:
            self._parts.append((values[kept], candidate[kept], users[kept], pairs[kept], draws[kept]))
        if self.fraction < before:
            self.columns()

    def columns(self) -> tuple[Floats, Mask, Integers, Integers]:
        """Returns each kept event's value, whether it is the candidate's, its user, and its pair of blocks."""
        values, candidate, users, pairs, draws = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        kept = draws < self.fraction
        self._parts = [(values[kept], candidate[kept], users[kept], pairs[kept], draws[kept])]
        return self._parts[0][:4]
