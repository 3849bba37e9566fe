"""Whether the loop turns. The loop's thread writes, and the server's threads read."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Literal

from adaptor.study.operations import Operations

BlockingCall = Literal["starting", "measuring", "planning"]
"""What takes as long as the user's data or system makes it, so that silence alone proves nothing."""
HealthStatus = Literal["starting", "turning", "busy", "held", "stuck"]


@dataclass(frozen=True, slots=True)
class Health:
    status: HealthStatus
    reason: str | None
    work: BlockingCall | None
    seconds_since_turn: float

    @property
    def alive(self) -> bool:
        """A restart mends no outage, so a run on hold is alive."""
        return self.status != "stuck"

    @property
    def ready(self) -> bool:
        return self.status in ("turning", "busy")


class Heartbeat:
    def __init__(self, settings: Operations) -> None:
        self._settings = settings
        # One tuple, so that a reader never pairs one beat's time with another's work.
        self._last: tuple[float, BlockingCall | None, str | None] = time.monotonic(), "starting", None

    def beat(self, work: BlockingCall | None, held: str | None) -> None:
        self._last = time.monotonic(), work, held

    def health(self) -> Health:
        when, work, held = self._last
        age, settings = time.monotonic() - when, self._settings
        status: HealthStatus
        if work and age > (settings.longest_work or math.inf):
            status, reason = "stuck", f"it has been {work} for over longest_work = {settings.longest_work:g} s"
        elif not work and age > settings.stuck_after:
            status, reason = "stuck", f"the loop has not turned for over stuck_after = {settings.stuck_after:g} s"
        elif held:
            status, reason = "held", held
        elif work == "starting":
            status, reason = "starting", None
        else:
            status, reason = "busy" if age > settings.stuck_after else "turning", None
        return Health(status, reason, work, round(age, 3))
