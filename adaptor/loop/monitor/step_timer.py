"""Measures how long each step has been in force, for `warmup_seconds` and `min_seconds`.

The time reaches the statistics only as `Elapsed` entries. So a resumed run and the audit need no clock.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from adaptor.loop.knowledge import journal

CHECKPOINT_SECONDS = 60.0
"""A long step's time is stored this often, so that an interruption loses no more of it than this."""

_INTERRUPTIONS = (
    journal.RunStarted,
    journal.Held,
    journal.Undelivered,
    journal.Paused,
    journal.SituationEntered,
    journal.Watching,
)


@dataclass(frozen=True, slots=True)
class Wait:
    """Time that must still pass in a trial's step. `trial` is None for the warm-up of a watched baseline."""

    trial: int | None
    step: int
    seconds: float
    warm_up: bool


class StepTimer:
    def __init__(self) -> None:
        self._since: dict[Wait, float] = {}

    def start(self, waits: Iterable[Wait], now: float) -> None:
        """Call it once the system has the directive, since the time that a change takes does not count."""
        self._since = {wait: self._since.get(wait, now) for wait in waits}

    def follow(self, entry: journal.Entry) -> None:
        if isinstance(entry, _INTERRUPTIONS):
            self._since = {}

    def due(self, waits: Iterable[Wait], at: journal.Stamp) -> list[journal.Elapsed]:
        entries = []
        for wait in waits:
            seconds = at.time - self._since.get(wait, at.time)
            if seconds >= (wait.seconds if wait.warm_up else min(wait.seconds, CHECKPOINT_SECONDS)):
                del self._since[wait]
                entries.append(
                    journal.Elapsed(at=at, trial=wait.trial, step=wait.step, seconds=seconds, warm_up=wait.warm_up)
                )
        return entries
