"""Monitor: noticing that usable events do not come, and why that may be."""

from __future__ import annotations

from itertools import compress

from adaptor.events import FOREIGN
from adaptor.loop.checks import Ending
from adaptor.loop.monitor import Batch
from adaptor.loop.tags import ARMS, CANDIDATE, CONTROL
from adaptor.loop.tally import Tally
from adaptor.reasons import Reason


class Silence:
    def __init__(self) -> None:
        self.hint: str | None = None
        """What was wrong with the last unusable event."""
        self.unbroken = False
        """It has ended a trial. No further candidate goes to a system that cannot be heard."""
        self._heard: dict[str, tuple[int, float]] = {}

    def hear(self, batch: Batch) -> None:
        if not batch.valid.all():
            self.hint = next(reason for reason in reversed(batch.rejections) if reason)
        if batch.tags[-1].startswith(FOREIGN):
            self.hint = f"it has the tag '{batch.tags[-1][1:]}', so check the study and topic that its client follows"
        if self.unbroken:
            self.unbroken = all(tag.startswith(FOREIGN) for tag in compress(batch.tags, batch.valid))

    def restart(self) -> None:
        self._heard = {}

    def ending(self, tally: Tally | None, limit: float, now: float) -> Ending | None:
        """Once an arm that the trial waits for has been silent this long; without a trial, the system."""
        missing = {str(ARMS[arm]): tally.missing(tally.step, arm) for arm in (CANDIDATE, CONTROL)} if tally else {}
        counts, heard = {arm: count for arm, count in missing.items() if count} or {"system": 0}, self._heard
        self._heard = {
            name: heard[name] if name in heard and heard[name][0] == count else (count, now)
            for name, count in counts.items()
        }
        silent = min(self._heard, key=lambda name: self._heard[name][1])
        if now - self._heard[silent][1] < limit:
            return None
        hint = f" (the last unusable one: {self.hint})" if self.hint else ""
        harmful = tally is not None and silent == "candidate" and tally.count(CONTROL) > 0
        reason = f"no usable event came from the {silent} for {limit:g} s{hint}"
        return Ending("inconclusive", Reason.NO_DATA, reason, harmful)
