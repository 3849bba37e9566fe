"""Formatting that only the pages need: times, p-values, users' text and differences on the tested scale."""

from __future__ import annotations

import math
import re
from datetime import datetime

from adaptor.core.formatting import number
from adaptor.study.objective import Objective

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def p_value(p: float | None) -> str:
    return "-" if p is None else "< 1e-15" if p < 1e-15 else f"{p:.2g}"


def timestamp(time: float) -> str:
    return datetime.fromtimestamp(time).astimezone().strftime("%Y-%m-%d %H:%M:%S")


def time_zone() -> str:
    return datetime.now().astimezone().strftime("%Z")


def clipped(text: object, max_length: int = 1000) -> str:
    """Cuts text to `max_length` characters, and escapes control characters and bidirectional overrides."""
    shown = str(text)
    shown = shown if len(shown) <= max_length else f"{shown[: max_length - 1]}…"
    return _CONTROL_CHARACTERS.sub(lambda found: ascii(found[0])[1:-1], shown)


def own_scale(objective: Objective, tested: float) -> float:
    """Converts a value from the tested scale back to the metric's own."""
    return math.exp(min(tested, 700)) if objective.transform == "log" else tested


def gain(objective: Objective, difference: float) -> float:
    """How much better a tested difference is: in percent under the log transform, else in the metric's unit."""
    change = 100 * (own_scale(objective, difference) - 1) if objective.transform == "log" else difference
    return -objective.sign * change


def amount(objective: Objective, difference: float) -> str:
    """A tested difference in words, as in "12.5% lower"."""
    size = abs(gain(objective, difference))
    shown = f"{size:,.1f}%" if objective.transform == "log" else number(size)
    return f"{shown} {'lower' if difference < 0 else 'higher'}"


def direction(objective: Objective) -> str:
    return f"{'lower' if objective.sign > 0 else 'higher'} is better"
