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
from adaptor.stats.summary import Summary
from adaptor.targets.base import Backlog, Target

SECONDS_BETWEEN = 0.5
BURST = 20
"""The size of a token bucket for snapshots that a decision brings forward. It gains one every SECONDS_BETWEEN."""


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
    """By guardrail: the candidate's and the baseline's, in the running trial whose candidate is worst."""
    lag: Mapping[str, Backlog]
    holdback: float = 0.0
    """The share of the traffic that keeps the former baseline."""


class SnapshotCache:
    def __init__(self) -> None:
        self.latest: MetricsSnapshot | None = None
        self._totals: Counter[str] = Counter()
        self._refreshed_at, self._tokens, self._entries = -math.inf, 0.0, 0

    def count(self, entries: Iterable[journal.Entry]) -> None:
        self._totals.update(each.status if isinstance(each, journal.TrialEnded) else each.kind for each in entries)

    def refresh(self, loop: Loop, target: Target) -> None:
        """Takes a snapshot when one is due, or at once after a decision, since a long measurement may follow that."""
        now = time.monotonic()
        earned = (now - self._refreshed_at) / SECONDS_BETWEEN
        if earned < 1 and (loop.state.entries == self._entries or self._tokens < 1):
            return
        self._tokens = min(self._tokens + earned, BURST) - (earned < 1)
        self._refreshed_at, self._entries = now, loop.state.entries
        self.latest = _snapshot(loop, target, dict(self._totals))

    def hold(self) -> None:
        """Marks the run as on hold while the store is unavailable. The figures stay as they were last stored."""
        self.latest = self.latest and replace(self.latest, activity="held", share=0.0, holdback=0.0, lag={})
        self._refreshed_at = -math.inf


def _snapshot(loop: Loop, target: Target, totals: Mapping[str, int]) -> MetricsSnapshot:
    state, directive = loop.state, loop.directive
    readings = [check.reading() for statistics in loop.trial_statistics for check in statistics.guardrail_checks]
    readings.sort(
        key=lambda reading: (reading.candidate.count > 0, reading.candidate.mean * (-1 if reading.is_floor else 1))
    )
    return MetricsSnapshot(
        activity=activity_of(state),
        share=max((round(split.exposure, 12) for split in directive.splits if not split.is_holdback), default=0.0),
        holdback=max((round(1 - split.share, 12) for split in directive.splits if split.is_holdback), default=0.0),
        open_trials=sum(len(search.open_trials) for search in state.searches),
        awaiting=sum(search.awaiting is not None for search in state.searches),
        accepted=loop.position - loop.rejected,
        rejected=loop.rejected,
        totals=totals,
        costs={each.label: (_mean(each.candidate), _mean(each.baseline)) for each in readings}
        | {label: (None, cost.mean) for label, cost in loop.watched_costs.items() if cost.count},
        lag=target.source.lag,
    )


def _mean(summary: Summary) -> float | None:
    return summary.mean if summary.count else None
