"""How old the news is. It compares offsets, so it needs no agreement between clocks."""

from __future__ import annotations

import math
import time
from collections import deque

from adaptor.targets.base import Backlog
from adaptor.targets.kafka.cluster import Offsets

BEHIND_SECONDS = 5.0
CAUGHT_UP_SECONDS = 2.0
STALLED_PROBES = 30


class Lag:
    def __init__(self) -> None:
        self._marks: deque[tuple[float, Offsets]] = deque(maxlen=60)
        self._current_as_of = -math.inf
        self._behind = True
        self._ends: Offsets = {}
        self._positions: Offsets = {}

    def mark(self, asked: float, ends: Offsets) -> None:
        """At the time `asked`, the topics reached no further than this."""
        self._marks.append((asked, ends))
        self._ends = ends

    def reach(self, positions: Offsets) -> None:
        self._positions = positions
        while self._marks and all(positions.get(key, 0) >= end for key, end in self._marks[0][1].items()):
            self._current_as_of = self._marks.popleft()[0]

    def lose_track(self) -> None:
        self._marks.clear()
        self._current_as_of, self._ends = -math.inf, {}

    @property
    def backlog(self) -> Backlog:
        unread = sum(max(end - self._positions.get(key, 0), 0) for key, end in self._ends.items())
        age = time.monotonic() - self._current_as_of
        return Backlog(unread if self._ends else None, age if math.isfinite(age) else None)

    @property
    def behind(self) -> bool:
        age = time.monotonic() - self._current_as_of
        self._behind = age > (CAUGHT_UP_SECONDS if self._behind else BEHIND_SECONDS)
        return self._behind


class Stalls:
    """librdkafka hangs on some broken batches without an error. It counts probes, since a model fit is no stall."""

    def __init__(self) -> None:
        self._waits: dict[tuple[str, int], int] = {}

    def new(self, positions: Offsets, ends: Offsets) -> Offsets:
        """Where reading has stood still before the end for long. Each place is given once."""
        places = [(key, at) for key, at in positions.items() if at < ends.get(key, 0)]
        self._waits = {place: self._waits.get(place, 0) + 1 for place in places}
        return dict(place for place, probes in self._waits.items() if probes == STALLED_PROBES)
