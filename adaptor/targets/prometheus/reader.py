"""Reading one window: each query's value, and the reasons not to believe it.

PromQL hides what went wrong. It repeats a sample for five minutes, adjusts for a counter's reset, and caps a quantile
at the last bucket. So the series behind each query are examined by further queries, which are empty if all is well.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from adaptor.stats.estimation.histogram import Histogram
from adaptor.targets.prometheus.api import EvaluationError, PrometheusApi, Series
from adaptor.targets.prometheus.promql import Query, duration, keeps_buckets, parse, require_counts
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
    value: float | dict[str, float] | None
    """A number, or a histogram's cumulative counts by upper bound."""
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

    def __init__(
        self, api: PrometheusApi, settings: PrometheusSettings, table: str, histograms: Collection[str]
    ) -> None:
        self._api, self._label = api, settings.arm_label
        self.keys = {name: f"{table}.queries.{name}" for name in settings.queries}
        self.queries = {
            name: parse(text, settings.window_ms, self.keys[name]) for name, text in settings.queries.items()
        }
        self.histograms = [name for name, text in settings.queries.items() if name in histograms or keeps_buckets(text)]
        for name in self.histograms:
            require_counts(self.queries[name], self.keys[name])

    def grouping(self, name: str) -> str:
        """The aggregation that leaves one result of this query for each arm."""
        labels = ", ".join(filter(None, ("le" if name in self.histograms else None, self._label)))
        return f"sum by ({labels}) (...)" if labels else "sum(...)"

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
        query, reading = self.queries[name], Reading(None)
        checks = list(_checks(query, window, now, scraped_until))
        try:
            series = self._of_arm(answers.of(query.text, window.end, self.keys[name]), arm)
            if name in self.histograms:
                if len({labels.get("le") for labels, _ in series}) < len(series):
                    return Reading(None, f"returned several histograms; aggregate them, as with {self.grouping(name)}")
                reading = _histogram(series)
                checks[:0] = (_different_buckets(each, self._label or "", window) for each in query.selectors)
            elif len(series) > 1:
                advice = f"aggregate them, as with {self.grouping(name)}"
                return Reading(None, f"returned {len(series)} series instead of one; {advice}")
            else:
                reading = _number(series)
            for check in checks:
                if self._finds(answers, check, arm, name):
                    return Reading(reading.value, self._api.secrets.hide(check.fault), check.finds_new_series)
        except EvaluationError as error:
            return Reading(reading.value, str(error))
        return reading

    def _of_arm(self, series: Series, arm: Sequence[str]) -> Series:
        if self._label is None:
            return series
        by_name = ([each for each in series if each[0].get(self._label) == name] for name in arm)
        return next(filter(None, by_name), [])

    def _finds(self, answers: _Answers, check: _Check, arm: Sequence[str], name: str) -> bool:
        """A series without the label concerns every arm."""
        found = answers.of(f"count by ({self._label or ''}) ({check.expression})", check.at, self.keys[name])
        return any(labels.get(self._label or "") in (None, *arm) for labels, _ in found)


def _number(series: Series) -> Reading:
    if not series:
        return Reading(None, EMPTY)
    if math.isnan(value := series[0][1]):
        return Reading(value, "is NaN, as a ratio or a quantile is without traffic")
    return Reading(value, "is infinite" if math.isinf(value) else None)


def _histogram(series: Series) -> Reading:
    if not series:
        return Reading(None, EMPTY)
    try:
        buckets = sorted((float(labels["le"]), labels["le"], count) for labels, count in series)
    except (KeyError, ValueError):
        return Reading(None, "has a series without a bucket's bound in the label le")
    counts = [count for *_, count in buckets]
    if all(map(math.isfinite, counts)):
        # Each bucket is extrapolated by itself, so counts can fall. histogram_quantile mends them in the same way.
        counts = list(accumulate(counts, max))
    cumulative = {bound: count for (_, bound, _), count in zip(buckets, counts, strict=True)}
    try:
        Histogram.parse(cumulative)
    except ValueError as error:
        return Reading(None, str(error))
    return Reading(cumulative)


def _different_buckets(selector: str, label: str, window: Window) -> _Check:
    """The sum of histograms with different bounds is not a histogram."""
    each = f"count by (le, {label}) ({selector})"
    fewer = f"{each} < on ({label}) group_left () max by ({label}) ({each})"
    return _Check(fewer, window.end, f"adds up histograms whose buckets differ: {selector}")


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
