"""Following which situation the system is in."""

from __future__ import annotations

import numpy as np

from adaptor.loop.monitor import UNKNOWN, Batch
from adaptor.loop.streak import streaks
from adaptor.stats.running import Integers

HOLD = 20
"""A situation has changed once this many events in a row come from outside it."""


class Follower:
    def __init__(self) -> None:
        self.outside = 0

    def until_change(self, batch: Batch, current: int | None) -> int:
        """How many of these events it takes to enter a situation, or all of them."""
        known, outside = self._streaks(batch, current)
        changes = known[outside >= (1 if current is None else HOLD)]
        return int(changes[0]) + 1 if len(changes) else len(batch)

    def follow(self, batch: Batch, current: int | None) -> int | None:
        """Takes in events up to `until_change`, and returns the situation that they enter, if any."""
        known, outside = self._streaks(batch, current)
        if not len(known):
            return None
        self.outside = int(outside[-1])
        return int(batch.situations[known[-1]]) if self.events_to_change(current) <= 0 else None

    def events_to_change(self, current: int | None) -> int:
        return (1 if current is None else HOLD) - self.outside

    def _streaks(self, batch: Batch, current: int | None) -> tuple[Integers, Integers]:
        known = np.flatnonzero(batch.situations != UNKNOWN)
        return known, streaks(batch.situations[known] != current, self.outside)
