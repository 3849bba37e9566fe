"""The plain protocol's events carry no tag. They get one from where and when they stand among the changes."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from adaptor.targets.kafka.cluster import Offsets

UNSETTLED = "unsettled"
"""The tag of an event whose configuration is not known for sure."""


@dataclass(slots=True)
class _Period:
    tag: str
    fence: Offsets
    """The topics' ends once the command was acknowledged."""
    begins: float
    ends: float = math.inf


class OffsetAttribution:
    def __init__(self) -> None:
        self._periods: deque[_Period] = deque(maxlen=64)

    def end(self, now: float) -> None:
        """A command is about to go out. It may take effect even if it is never acknowledged."""
        if self._periods:
            self._periods[-1].ends = min(self._periods[-1].ends, now)

    def begin(self, tag: str, fence: Offsets, settled: float) -> None:
        self._periods.append(_Period(tag, fence, settled))

    def tag_of(self, key: str, offset: int, milliseconds: int) -> str:
        """The offset guards against a system's clock that is ahead, and the time against a producer's buffer."""
        for period in reversed(self._periods):
            if offset >= period.fence.get(key, 0):
                return period.tag if period.begins <= milliseconds / 1000 < period.ends else UNSETTLED
        return UNSETTLED
