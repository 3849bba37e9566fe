"""Consumer lag and stalled partitions. Both are measured from offsets, so no two clocks need to agree."""

from __future__ import annotations

import math
import time
from collections import deque

from adaptor.targets.base import Backlog
from adaptor.targets.kafka.cluster import Offsets

BEHIND_SECONDS = 5.0
CAUGHT_UP_SECONDS = 2.0
STALLED_PROBES = 30
MAX_ALLOWANCE_SECONDS = 5.0


class LagTracker:
    """Lag in seconds is the age of the newest snapshot of end offsets that the consumer has reached.

    Even a consumer that keeps up is seen to reach a snapshot only after up to two probes. So on a slow network the
    limits rise by the time of two probes: of the quickest recent one, since a slow one says nothing about the network.
    """

    def __init__(self) -> None:
        self._snapshots: deque[tuple[float, Offsets]] = deque(maxlen=60)
        self._current_as_of = -math.inf
        self._probe_seconds: deque[float] = deque(maxlen=5)
        self._behind = True
        self._ends: Offsets = {}
        self._positions: Offsets = {}

    def record_ends(self, requested_at: float, ends: Offsets) -> None:
        """Records the partitions' end offsets, which were requested at the monotonic time `requested_at`."""
        self._snapshots.append((requested_at, ends))
        self._ends = ends

    def record_probe_time(self, seconds: float) -> None:
        self._probe_seconds.append(seconds)

    def record_positions(self, positions: Offsets) -> None:
        self._positions = positions
        while self._snapshots and all(positions.get(key, 0) >= end for key, end in self._snapshots[0][1].items()):
            self._current_as_of = self._snapshots.popleft()[0]

    def reset(self) -> None:
        self._snapshots.clear()
        self._current_as_of, self._ends = -math.inf, {}

    @property
    def backlog(self) -> Backlog:
        unread = sum(max(end - self._positions.get(key, 0), 0) for key, end in self._ends.items())
        age = time.monotonic() - self._current_as_of
        return Backlog(unread if self._ends else None, age if math.isfinite(age) else None)

    @property
    def behind(self) -> bool:
        age = time.monotonic() - self._current_as_of
        allowance = min(2 * min(self._probe_seconds, default=0), MAX_ALLOWANCE_SECONDS)
        self._behind = age > (CAUGHT_UP_SECONDS if self._behind else BEHIND_SECONDS) + allowance
        return self._behind


class StallDetector:
    """Detects librdkafka's silent hang on some corrupt batches. It counts probes, since a model fit also takes time."""

    def __init__(self) -> None:
        self._probe_counts: dict[tuple[str, int], int] = {}

    def newly_stalled(self, positions: Offsets, ends: Offsets) -> Offsets:
        """Returns the positions that have stayed short of the end for STALLED_PROBES probes. Each is returned once."""
        waiting = [(key, at) for key, at in positions.items() if at < ends.get(key, 0)]
        self._probe_counts = {position: self._probe_counts.get(position, 0) + 1 for position in waiting}
        return dict(position for position, probes in self._probe_counts.items() if probes == STALLED_PROBES)
