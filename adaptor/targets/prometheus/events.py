"""The event of one window and one arm. A window with an unusable reading can only count against its arm."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from adaptor.core.events import INVALID_FIELD, SECONDS_FIELD
from adaptor.stats.estimation.distribution import shares_above
from adaptor.stats.estimation.histogram import Histogram
from adaptor.study import Study
from adaptor.study.guardrail import Guardrail
from adaptor.targets.prometheus.reader import Reading, Window
from adaptor.targets.prometheus.settings import END_FIELD, READINGS_FIELD, START_FIELD


def faults_of(study: Study, readings: Mapping[str, Reading]) -> dict[str, Reading]:
    """The unusable readings that the study needs. A query that is only recorded does not spoil a window."""
    return {name: readings[name] for name in study.required_fields if name in readings and readings[name].fault}


def reason_of(faults: Mapping[str, Reading]) -> str:
    return "; ".join(f"{name} {reading.fault}" for name, reading in faults.items())


def event_of(study: Study, window: Window, readings: Mapping[str, Reading], is_candidate: bool = False) -> bytes:
    faults = faults_of(study, readings)
    event: dict[str, Any] = {START_FIELD: window.start / 1000, END_FIELD: window.end / 1000}
    if study.reads_seconds:
        event[SECONDS_FIELD] = (window.end - window.start) / 1000
    for name, reading in readings.items():
        guardrails = [each for each in study.guardrails if each.metric == name]
        if faults and (guardrails or name in study.statistic.fields):
            # Guardrails also count events that are not scored, and `or vector(0)` gives a dead service no errors.
            is_kept = bool(guardrails) and all(_breaches(each, reading.value) for each in guardrails)
            # Whatever counts against a control would let its candidate be worse.
            is_kept = is_kept and (is_candidate or not any(each.worse_by for each in guardrails))
        else:
            is_kept = not reading.fault
        if is_kept:
            event[name] = reading.value
        else:
            # As text, since JSON has no NaN.
            value = reading.value if reading.value is None or isinstance(reading.value, dict) else str(reading.value)
            event.setdefault(READINGS_FIELD, {})[name] = {"value": value, "fault": reading.fault}
    if faults:
        event[INVALID_FIELD] = reason_of(faults)
    return json.dumps(event).encode()


def _breaches(guardrail: Guardrail, value: float | dict[str, float] | None) -> bool:
    """Whether the value counts against its arm for certain. Against a relative bound alone, only a rate's can."""
    bound, is_ceiling = guardrail.bound, guardrail.sign > 0
    if isinstance(value, dict):
        if bound is None or guardrail.quantile is None:
            return False
        (above,) = shares_above(np.array([Histogram.parse(value)]), bound, inclusive=not is_ceiling)
        return bool(guardrail.sign * (above - (1 - guardrail.quantile)) > 0)
    if value is None or not math.isfinite(value):
        return False
    if guardrail.statistic == "rate":
        return _is_counted(guardrail, value) == is_ceiling
    return bound is not None and guardrail.sign * (value - bound) > 0


def _is_counted(guardrail: Guardrail, value: float) -> bool:
    if guardrail.equals is not None:
        return str(guardrail.equals) in (str(value), f"{value:g}") or guardrail.equals == value
    if guardrail.below is not None:
        return value < guardrail.below
    return value > (guardrail.above or 0)
