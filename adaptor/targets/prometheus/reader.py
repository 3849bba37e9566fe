"""Reading one window: each query's value, and the reasons not to believe it.

PromQL hides what went wrong. It repeats a sample for five minutes, adjusts for a counter's reset, and caps a quantile
at the last bucket. So the series behind each query are examined by further queries, which are empty if all is well.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from adaptor.targets.prometheus.api import EvaluationError, PrometheusApi, Series
from adaptor.targets.prometheus.promql import Query, duration, parse
from adaptor.targets.prometheus.settings import PrometheusSettings

EMPTY = "returned nothing"
_LAST_BUCKET = 'label_replace(vector(1), "le", "+Inf", "", "")'


@dataclass(frozen=True, slots=True)
class Window:
    """In milliseconds, by the server's clock."""

    start: int
    end: int


@dataclass(frozen=True, slots=True)
class Reading:
    value: float | None
    fault: str | None = None
    """Why the value is unusable, as a phrase that follows the query's name."""
    is_new_series: bool = False
    """Whether the only fault is a counter that appeared during the window, as it may just after a change."""


@dataclass(frozen=True, slots=True)
class _Check:
    expression: str
    at: int
    fault: str
    finds_new_series: bool = False


@dataclass(slots=True)
class _Answers:
    """Each distinct query of one window is sent once."""

    api: PrometheusApi
    known: dict[tuple[str, int], Series] = field(default_factory=dict)

    def of(self, text: str, at: int, key: str) -> Series:
        if (text, at) not in self.known:
            self.known[text, at] = self.api.query(text, at, key)
        return self.known[text, at]


class WindowReader:
    """An arm is given as the values that `arm_label` may have for it, the most specific first."""

    def __init__(self, api: PrometheusApi, settings: PrometheusSettings, table: str) -> None:
        self._api, self._label = api, settings.arm_label
        self.keys = {name: f"{table}.queries.{name}" for name in settings.queries}
        self.queries = {
            name: parse(text, settings.window_ms, self.keys[name]) for name, text in settings.queries.items()
        }

    def is_scraped(self, window: Window, now: int, arms: Sequence[Sequence[str]]) -> bool:
        """Whether each series has a sample from after the window, so that the window is complete."""
        answers, labels = _Answers(self._api), [label for arm in arms for label in arm]
        try:
            return not any(
                self._finds(answers, _not_scraped_since(selector, window.end, now), labels, name)
                for name, query in self.queries.items()
                for selector in query.selectors
            )
        except EvaluationError:
            return False

    def read(
        self, window: Window, now: int, arms: Sequence[Sequence[str]], scraped_until: int
    ) -> list[dict[str, Reading]]:
        """Each arm's readings. A series is stale if its last sample is from before `scraped_until`."""
        answers = _Answers(self._api)
        return [
            {name: self._reading(answers, name, window, now, arm, scraped_until) for name in self.queries}
            for arm in arms
        ]

    def _reading(
        self, answers: _Answers, name: str, window: Window, now: int, arm: Sequence[str], scraped_until: int
    ) -> Reading:
        query, value = self.queries[name], None
        try:
            values = self._values(answers.of(query.text, window.end, self.keys[name]), arm)
            if len(values) > 1:
                grouping = f"sum by ({self._label}) (...)" if self._label else "sum(...)"
                return Reading(
                    None, f"returned {len(values)} series instead of one; aggregate them, as with {grouping}"
                )
            value = values[0] if values else None
            for check in _checks(query, window, now, scraped_until):
                if self._finds(answers, check, arm, name):
                    return Reading(value, self._api.secrets.hide(check.fault), check.finds_new_series)
        except EvaluationError as error:
            return Reading(value, str(error))
        if value is None:
            return Reading(None, EMPTY)
        if math.isnan(value):
            return Reading(value, "is NaN, as a ratio or a quantile is without traffic")
        return Reading(value, "is infinite" if math.isinf(value) else None)

    def _values(self, series: Series, arm: Sequence[str]) -> list[float]:
        if self._label is None:
            return [value for _, value in series]
        by_name = ([value for labels, value in series if labels.get(self._label) == name] for name in arm)
        return next(filter(None, by_name), [])

    def _finds(self, answers: _Answers, check: _Check, arm: Sequence[str], name: str) -> bool:
        """A series without the label concerns every arm."""
        found = answers.of(f"count by ({self._label or ''}) ({check.expression})", check.at, self.keys[name])
        return any(labels.get(self._label or "") in (None, *arm) for labels, _ in found)


def _checks(query: Query, window: Window, now: int, scraped_until: int) -> Iterator[_Check]:
    length = duration(window.end - window.start)
    # Up to now, since a crash late in the window shows only in the first scrape after it.
    since_start = duration(now - window.start)
    for selector in query.selectors:
        ended = f"last_over_time({selector}[{since_start}]) unless {selector}"
        yield _Check(ended, now, f"reads a stale series: {selector} has disappeared")
        yield _not_scraped_since(selector, scraped_until, now)
        yield _not_scraped_since(selector, window.start, window.end)
    for counter in query.counters:
        yield _Check(f"resets({counter}[{since_start}]) > 0", now, f"reads a counter that was reset: {counter}")
    for call, buckets in query.quantiles:
        # If all observations were in the bucket +Inf, the quantile would be the last finite bound.
        bound = f"histogram_quantile(1, (({buckets}) * 0 + 1 and on (le) {_LAST_BUCKET}) or ({buckets}) * 0)"
        yield _Check(f"{call} >= {bound}", window.end, "is a quantile beyond the histogram's last bucket")
    for counter in query.counters:
        sparse = f"count_over_time({counter}[{length}]) < 2 and {counter} offset {length}"
        yield _Check(sparse, window.end, f"has under two samples of {counter}; make the window longer")
    for counter in query.counters:
        # increase() leaves out the value with which a counter first appears.
        new = f"min_over_time({counter}[{length}]) > 0 unless {counter} offset {length}"
        yield _Check(new, window.end, f"misses the first counts of a new series of {counter}", finds_new_series=True)


def _not_scraped_since(selector: str, since: int, at: int) -> _Check:
    return _Check(
        f"timestamp({selector}) < {since / 1000:.3f}", at, f"reads a stale series: {selector} has no recent sample"
    )
