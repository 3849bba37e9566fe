"""The event of one window and one arm. A window with an unusable reading can only count against its arm."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

from adaptor.core.events import INVALID_FIELD
from adaptor.study import Study
from adaptor.study.guardrail import Guardrail
from adaptor.targets.prometheus.reader import Reading, Window
from adaptor.targets.prometheus.settings import END_FIELD, READINGS_FIELD, START_FIELD, fields_read


def faults_of(study: Study, readings: Mapping[str, Reading]) -> dict[str, Reading]:
    """The unusable readings that the study needs. A query that is only recorded does not spoil a window."""
    return {name: readings[name] for name in fields_read(study) if readings[name].fault}


def reason_of(faults: Mapping[str, Reading]) -> str:
    return "; ".join(f"{name} {reading.fault}" for name, reading in faults.items())


def event_of(study: Study, window: Window, readings: Mapping[str, Reading]) -> bytes:
    faults = faults_of(study, readings)
    event: dict[str, Any] = {START_FIELD: window.start / 1000, END_FIELD: window.end / 1000}
    for name, reading in readings.items():
        guardrails = [each for each in study.guardrails if each.metric == name]
        if faults and (guardrails or name == study.objective.metric):
            # Guardrails also count events that are not scored, and `or vector(0)` gives a dead service no errors.
            is_kept = bool(guardrails) and all(_breaches(each, reading.value) for each in guardrails)
        else:
            is_kept = not reading.fault
        if is_kept:
            event[name] = reading.value
        else:
            value = None if reading.value is None else str(reading.value)
            event.setdefault(READINGS_FIELD, {})[name] = {"value": value, "fault": reading.fault}
    if faults:
        event[INVALID_FIELD] = reason_of(faults)
    return json.dumps(event).encode()


def _breaches(guardrail: Guardrail, value: float | None) -> bool:
    if value is None or not math.isfinite(value):
        return False
    if guardrail.equals is not None:
        return str(guardrail.equals) in (str(value), f"{value:g}")
    return value > (guardrail.limit if guardrail.above is None else guardrail.above)
