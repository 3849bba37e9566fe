"""`adaptor check` for Prometheus: runs each query over the latest window."""

from __future__ import annotations

import math

from adaptor.core.events import Events
from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.targets.base import UNSETTLED, ProbeResult
from adaptor.targets.prometheus.api import EvaluationError, PrometheusApi
from adaptor.targets.prometheus.events import event_of
from adaptor.targets.prometheus.promql import Query, duration
from adaptor.targets.prometheus.reader import Window, WindowReader
from adaptor.targets.prometheus.settings import PrometheusSettings

MIN_SCRAPES = 4
MAX_ARMS_SHOWN = 4


def probe(study: Study, settings: PrometheusSettings, api: PrometheusApi, reader: WindowReader) -> ProbeResult:
    now, label = api.now_ms(), settings.arm_label
    window, findings = Window(now - settings.window_ms, now), [f"{api.name} answers."]
    values: dict[str, bool] = {}
    for name, query in reader.queries.items():
        key = reader.keys[name]
        try:
            series = api.query(query.text, now, key)
            warnings = _selector_warnings(api, query, window, key)
        except EvaluationError as error:
            raise InputError(f"{key}: {error}.") from None
        arms = [labels.get(label or "", "") for labels, _ in series]
        if not series:
            raise InputError(" ".join([f"{key}: returns nothing.", *warnings, advice_for_empty(label)]))
        if label and not any(arms):
            raise InputError(f"{key}: its result has no label {label}. Keep it, as with sum by ({label}) (...).")
        if len(set(arms)) < len(arms):
            grouping = f"sum by ({label}) (...)" if label else "sum(...)"
            raise InputError(f"{key}: returns {len(series)} series, and an event needs one number. Use {grouping}.")
        findings += [f"Warning: {key}: {warning}" for warning in warnings]
        if name == study.objective.metric:
            # An arm of an earlier trial has no traffic now, so its ratios are NaN.
            values = {
                arm: not math.isnan(value) for arm, (_, value) in zip(arms, series, strict=True) if arm or not label
            }
    shown = ([arm for arm, has_traffic in values.items() if has_traffic] or list(values))[:MAX_ARMS_SHOWN]
    read = reader.read(window, now, [[arm] for arm in shown], window.start)
    for arm, readings in zip(shown, read, strict=True):
        where = f"In the last {settings.window:g} s" + (f' with {label}="{arm}"' if label else "")
        findings += [
            f"Warning: {where[0].lower()}{where[1:]}, {name} {reading.fault}."
            if reading.fault
            else f"{where}, {name} was {reading.value:.6g}."
            for name, reading in readings.items()
        ]
    events = Events([event_of(study, window, readings) for readings in read], [UNSETTLED] * len(read))
    return ProbeResult(findings, events, rate=(2 if study.rollout.splits_traffic else 1) / settings.window)


def advice_for_empty(label: str | None) -> str:
    zero = f"or 0 * sum by ({label}) (increase(requests_total[$window]))" if label else "or vector(0)"
    return f"If a counter, such as one of errors, appears only with its first count, add `{zero}` to its sum."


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
