"""Monitor: noticing that usable events do not come, and why that may be."""

from __future__ import annotations

from itertools import compress

from adaptor.core.events import FOREIGN
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import TrialEnding
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.knowledge.tags import ARMS, CANDIDATE, CONTROL
from adaptor.loop.monitor.parser import ParsedEvents


class NoDataTimeout:
    def __init__(self) -> None:
        self.hint: str | None = None
        """What was wrong with the last unusable event."""
        self.unbroken = False
        """It has ended a trial. No further candidate goes to a system that cannot be heard."""
        self._heard: dict[str, tuple[int, float]] = {}

    def hear(self, batch: ParsedEvents) -> None:
        if not batch.valid.all():
            self.hint = next(reason for reason in reversed(batch.rejections) if reason)
        if batch.tags[-1].startswith(FOREIGN):
            self.hint = f"it has the tag '{batch.tags[-1][1:]}', so check the study and topic that its client follows"
        if self.unbroken:
            self.unbroken = all(tag.startswith(FOREIGN) for tag in compress(batch.tags, batch.valid))

    def restart(self) -> None:
        self._heard = {}

    def ending(self, statistics: TrialStatistics | None, limit: float, now: float) -> TrialEnding | None:
        """Once an arm that the trial waits for has been silent this long; without a trial, the system."""
        missing = (
            {str(ARMS[arm]): statistics.missing(statistics.step, arm) for arm in (CANDIDATE, CONTROL)}
            if statistics
            else {}
        )
        counts, heard = {arm: count for arm, count in missing.items() if count} or {"system": 0}, self._heard
        self._heard = {
            name: heard[name] if name in heard and heard[name][0] == count else (count, now)
            for name, count in counts.items()
        }
        silent = min(self._heard, key=lambda name: self._heard[name][1])
        if now - self._heard[silent][1] < limit:
            return None
        hint = f" (the last unusable one: {self.hint})" if self.hint else ""
        harmful = statistics is not None and silent == "candidate" and statistics.count(CONTROL) > 0
        reason = f"no usable event came from the {silent} for {limit:g} s{hint}"
        return TrialEnding("inconclusive", Reason.NO_DATA, reason, harmful)
