"""Liveness and readiness of a run. The loop's thread records heartbeats, and the server's threads read them."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Literal

from adaptor.study.operations import Operations

BlockingCall = Literal["starting", "applying", "measuring", "planning"]
"""A step whose duration depends on the user's data or system, so a missing heartbeat does not mean a hang."""
HealthStatus = Literal["starting", "turning", "busy", "held", "stuck"]


@dataclass(frozen=True, slots=True)
class Health:
    status: HealthStatus
    reason: str | None
    work: BlockingCall | None
    seconds_since_turn: float

    @property
    def alive(self) -> bool:
        """A run on hold counts as alive, because restarting it would not end the outage."""
        return self.status != "stuck"

    @property
    def ready(self) -> bool:
        return self.status in ("turning", "busy")


class Heartbeat:
    def __init__(self, settings: Operations) -> None:
        self._settings = settings
        # One tuple, so that a reader never pairs one heartbeat's time with another's blocking call.
        self._last: tuple[float, BlockingCall | None, str | None] = time.monotonic(), "starting", None

    def beat(self, work: BlockingCall | None, hold_reason: str | None) -> None:
        """Records that the loop is alive, the blocking call that it makes next, and why it is on hold if it is."""
        self._last = time.monotonic(), work, hold_reason

    def health(self) -> Health:
        when, work, hold_reason = self._last
        age, settings = time.monotonic() - when, self._settings
        status: HealthStatus
        if work and age > (settings.longest_work or math.inf):
            status, reason = "stuck", f"it has been {work} for over longest_work = {settings.longest_work:g} s"
        elif not work and age > settings.stuck_after:
            status, reason = "stuck", f"the loop has not turned for over stuck_after = {settings.stuck_after:g} s"
        elif hold_reason:
            status, reason = "held", hold_reason
        elif work == "starting":
            status, reason = "starting", None
        else:
            status, reason = "busy" if age > settings.stuck_after else "turning", None
        return Health(status, reason, work, round(age, 3))
