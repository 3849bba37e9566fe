"""The no-data timeout: noticing that no usable events arrive, and why that may be."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress

from adaptor.core.events import FOREIGN
from adaptor.loop.monitor.parser import ParsedEvents


class NoDataTimeout:
    def __init__(self) -> None:
        self.hint: str | None = None
        """What was wrong with the last unusable event."""
        self.expired = False
        """The timeout has ended a trial. No further candidate is sent until a usable event arrives."""
        self._last_progress: dict[str, tuple[int, float]] = {}

    def observe(self, batch: ParsedEvents) -> None:
        if not batch.valid.all():
            self.hint = next(reason for reason in reversed(batch.rejections) if reason)
        if batch.tags[-1].startswith(FOREIGN):
            self.hint = f"it has the tag '{batch.tags[-1][1:]}', so check the study and topic that its client follows"
        if self.expired:
            self.expired = all(tag.startswith(FOREIGN) for tag in compress(batch.tags, batch.valid))

    def restart(self) -> None:
        self._last_progress = {}

    def silent(self, received: Mapping[str, int], seconds: float, now: float) -> str | None:
        """Returns an arm whose count of `received` events has not risen for `seconds`; without arms, "system"."""
        quiet = self.seconds_quiet(received or {"system": 0}, now)
        name = max(quiet, key=quiet.__getitem__)
        return name if quiet[name] >= seconds else None

    def seconds_quiet(self, counts: Mapping[str, int], now: float) -> dict[str, float]:
        """For how long each count has not risen."""
        last = self._last_progress
        self._last_progress = {
            name: last[name] if name in last and last[name][0] == count else (count, now)
            for name, count in counts.items()
        }
        return {name: now - since for name, (_, since) in self._last_progress.items()}

    def reason(self, silent: str, seconds: float) -> str:
        hint = f" (the last unusable one: {self.hint})" if self.hint else ""
        return f"no usable event came from the {silent} for {seconds:g} s{hint}"
