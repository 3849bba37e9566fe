"""Attributes the plain protocol's untagged events to a configuration, by their offsets and timestamps."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from adaptor.targets.base import UNSETTLED
from adaptor.targets.kafka.cluster import Offsets


@dataclass(slots=True)
class _Period:
    tag: str
    fence: Offsets
    """The partitions' end offsets when the command was acknowledged."""
    begins: float
    ends: float = math.inf


class OffsetAttribution:
    def __init__(self) -> None:
        self._periods: deque[_Period] = deque(maxlen=64)

    def end(self, now: float) -> None:
        """Ends the current period. Call it before sending a command, which may take effect even if unacknowledged."""
        if self._periods:
            self._periods[-1].ends = min(self._periods[-1].ends, now)

    def begin(self, tag: str, fence: Offsets, settled: float) -> None:
        """Begins a period. Events from the offsets in `fence` and the Unix time `settled` onwards get `tag`."""
        self._periods.append(_Period(tag, fence, settled))

    def tag_of(self, key: str, offset: int, milliseconds: int) -> str:
        """Checks both the offset, in case the system's clock is ahead, and the time, in case its producer buffers."""
        for period in reversed(self._periods):
            if offset >= period.fence.get(key, 0):
                return period.tag if period.begins <= milliseconds / 1000 < period.ends else UNSETTLED
        return UNSETTLED
