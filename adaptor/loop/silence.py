"""Noticing that events which are waited for do not come."""

from __future__ import annotations

from collections.abc import Mapping


class Silence:
    def __init__(self) -> None:
        self._heard: dict[str, tuple[int, float]] = {}

    def longest(self, counts: Mapping[str, int], now: float) -> tuple[str, float]:
        """Given the count so far of all that is waited for: which has stood still longest, and how long."""
        heard = self._heard
        self._heard = {
            name: heard[name] if name in heard and heard[name][0] == count else (count, now)
            for name, count in counts.items()
        }
        return max(((name, now - since) for name, (_, since) in self._heard.items()), key=lambda pair: pair[1])
