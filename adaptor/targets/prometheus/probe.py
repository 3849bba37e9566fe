"""`adaptor check` for Prometheus: runs each query over the latest window."""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.events import Events
from adaptor.errors import InputError
from adaptor.stats.estimation.distribution import distribution_of
from adaptor.stats.estimation.histogram import Histogram
from adaptor.study import Study
from adaptor.targets.base import UNSETTLED, ProbeResult
from adaptor.targets.prometheus.api import EvaluationError, PrometheusApi
from adaptor.targets.prometheus.events import event_of
from adaptor.targets.prometheus.promql import Query, duration
from adaptor.targets.prometheus.reader import Reading, Window, WindowReader
from adaptor.targets.prometheus.settings import PrometheusSettings

MIN_SCRAPES = 4
MAX_ARMS_SHOWN = 4


def probe(study: Study, settings: PrometheusSettings, api: PrometheusApi, reader: WindowReader) -> ProbeResult:
    now, label = api.now_ms(), settings.arm_label
    window, findings = Window(now - settings.window_ms, now), [f"{api.name} answers."]
    values: dict[str, bool] = {}
    leading = next((name for name in study.fields if name in reader.queries), next(iter(reader.queries)))
    for name, query in reader.queries.items():
        key, is_histogram = reader.keys[name], name in reader.histograms
        try:
            series = api.query(query.text, now, key)
            warnings = _selector_warnings(api, query, window, key)
        except EvaluationError as error:
            raise InputError(f"{key}: {error}.") from None
        arms = [labels.get(label or "", "") for labels, _ in series]
        if not series:
            advice = [] if is_histogram else [advice_for_empty(label)]
            raise InputError(" ".join([f"{key}: returns nothing.", *warnings, *advice]))
        if label and not any(arms):
            raise InputError(f"{key}: its result has no label {label}. Keep it, as with {reader.grouping(name)}.")
        if len({(labels.get(label or ""), is_histogram and labels.get("le")) for labels, _ in series}) < len(series):
            needs = f"an event needs one {'for each bucket' if is_histogram else 'number'}"
            raise InputError(f"{key}: returns {len(series)} series, and {needs}. Use {reader.grouping(name)}.")
        findings += [f"Warning: {key}: {warning}" for warning in warnings]
        for arm, (_, value) in zip(arms, series, strict=True):
            if name == leading and (arm or not label):
                # An arm of an earlier trial has no traffic now, so its ratios are NaN, and its buckets are empty.
                values[arm] = values.get(arm, False) or (value > 0 if is_histogram else not math.isnan(value))
    shown = ([arm for arm, has_traffic in values.items() if has_traffic] or list(values))[:MAX_ARMS_SHOWN]
    read = reader.read(window, now, [[arm] for arm in shown], window.start)
    for arm, readings in zip(shown, read, strict=True):
        where = f"In the last {settings.window:g} s" + (f' with {label}="{arm}"' if label else "")
        findings += [
            f"Warning: {where[0].lower()}{where[1:]}, {name} {reading.fault}."
            if reading.fault
            else f"{where}, {name} {_described(reading)}."
            for name, reading in readings.items()
        ]
    findings += [
        f"Warning: {name} has one number for each window, so its {statistic} is a percentile of windows, not of "
        "requests. For one of requests, query the buckets: sum by (le) (increase(NAME_bucket[$window]))."
        for name, statistic in _percentiles(study)
        if name not in reader.histograms
    ]
    events = Events([event_of(study, window, readings) for readings in read], [UNSETTLED] * len(read))
    return ProbeResult(findings, events, rate=(2 if study.rollout.splits_traffic else 1) / settings.window)


def advice_for_empty(label: str | None) -> str:
    zero = f"or 0 * sum by ({label}) (increase(requests_total[$window]))" if label else "or vector(0)"
    return f"If a counter, such as one of errors, appears only with its first count, add `{zero}` to its sum."


def _described(reading: Reading) -> str:
    if not isinstance(reading.value, dict):
        return f"was {reading.value:.6g}"
    distribution = distribution_of(np.array([Histogram.parse(reading.value)]))
    return f"had {distribution.observations:,.0f} observations in {len(reading.value)} buckets"


def _percentiles(study: Study) -> list[tuple[str, str]]:
    """Each field of which the study takes a percentile, and that percentile's name."""
    aggregates = (each for statistic in (study.statistic, *study.recorded.values()) for each in statistic.aggregates)
    taken = [(str(each.field), each.quantile) for each in aggregates]
    taken += [(each.metric, each.quantile) for each in study.guardrails]
    return [(name, f"p{100 * quantile:.10g}") for name, quantile in dict.fromkeys(taken) if quantile]


def _selector_warnings(api: PrometheusApi, query: Query, window: Window, key: str) -> list[str]:
    warnings, length = [], duration(window.end - window.start)
    for selector in query.selectors:
        samples = api.query(f"max(count_over_time({selector}[{length}]))", window.end, key)
        if not samples:
            warnings.append(f"No series {selector} has a sample in the last {length}; check its name and its labels.")
        elif selector in query.counters and samples[0][1] < MIN_SCRAPES:
            warnings.append(
                f"The last {length} hold {samples[0][1]:g} of the samples of {selector}. A rate needs 2, and a window "
                f"should have {MIN_SCRAPES}."
            )
    return [api.secrets.hide(warning) for warning in warnings]
