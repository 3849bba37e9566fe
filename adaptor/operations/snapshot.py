"""The run's figures at one moment. They are copied on the loop's thread, so that a scrape never touches the loop."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from adaptor.loop.knowledge import journal
from adaptor.loop.machine import Loop
from adaptor.queries.status import Activity, activity_of
from adaptor.targets.base import Backlog, Target

SECONDS_BETWEEN = 0.5
BURST = 20
"""Snapshots that decisions may bring forward. One more is earned every SECONDS_BETWEEN."""


@dataclass(frozen=True, slots=True)
class MetricsSnapshot:
    activity: Activity
    share: float
    open_trials: int
    awaiting: int
    accepted: int
    rejected: int
    totals: Mapping[str, int]
    """The whole journal's entries by kind, and its ended trials by status."""
    costs: Mapping[str, tuple[float | None, float | None]]
    """By guardrail: the candidate's and the baseline's, in the running trial whose candidate costs most."""
    lag: Mapping[str, Backlog]


class SnapshotCache:
    def __init__(self) -> None:
        self.latest: MetricsSnapshot | None = None
        self._totals: Counter[str] = Counter()
        self._taken, self._credit, self._entries = -math.inf, 0.0, 0

    def count(self, entries: Iterable[journal.Entry]) -> None:
        self._totals.update(each.status if isinstance(each, journal.TrialEnded) else each.kind for each in entries)

    def refresh(self, loop: Loop, target: Target) -> None:
        """A decision shows at once, since a long measurement may follow it; but not each one of a flood."""
        now = time.monotonic()
        earned = (now - self._taken) / SECONDS_BETWEEN
        if earned < 1 and (loop.state.entries == self._entries or self._credit < 1):
            return
        self._credit = min(self._credit + earned, BURST) - (earned < 1)
        self._taken, self._entries = now, loop.state.entries
        self.latest = _snapshot(loop, target, dict(self._totals))

    def hold(self) -> None:
        """While the store is away, the loop knows more than is stored, so the figures stay as they were."""
        self.latest = self.latest and replace(self.latest, activity="held", share=0.0, lag={})
        self._taken = -math.inf


def _snapshot(loop: Loop, target: Target, totals: Mapping[str, int]) -> MetricsSnapshot:
    state, directive = loop.state, loop.directive
    readings = [guard.reading() for statistics in loop.trial_statistics for guard in statistics.guardrail_checks]
    readings.sort(key=lambda reading: (reading.candidate.count > 0, reading.candidate.mean))
    return MetricsSnapshot(
        activity=activity_of(state),
        share=max((split.share for split in directive.splits), default=0.0),
        open_trials=sum(len(search.open_trials) for search in state.searches),
        awaiting=sum(search.awaiting is not None for search in state.searches),
        accepted=loop.position - loop.rejected,
        rejected=loop.rejected,
        totals=totals,
        costs={
            each.label: (
                each.candidate.mean if each.candidate.count else None,
                each.baseline.mean if each.baseline.count else None,
            )
            for each in readings
        }
        | {label: (None, cost.mean) for label, cost in loop.watched_costs.items() if cost.count},
        lag=target.source.lag,
    )
