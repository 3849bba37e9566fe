"""Numbers, times and users' text, as a page shows them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from datetime import datetime

from adaptor.core.configuration import Value
from adaptor.study.sections import Objective

_UNSEEN = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def chance(p: float | None) -> str:
    return "-" if p is None else "< 1e-15" if p < 1e-15 else f"{p:.2g}"


def moment(time: float) -> str:
    return datetime.fromtimestamp(time).astimezone().strftime("%Y-%m-%d %H:%M:%S")


def zone() -> str:
    return datetime.now().astimezone().strftime("%Z")


def spelled(value: Value) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def clipped(text: object, most: int = 1000) -> str:
    """With no character that hides or turns round the text beside it."""
    shown = str(text)
    shown = shown if len(shown) <= most else f"{shown[: most - 1]}…"
    return _UNSEEN.sub(lambda found: ascii(found[0])[1:-1], shown)


def settings(values: Mapping[str, Value]) -> str:
    return ", ".join(f"{name} = {spelled(value)}" for name, value in values.items())


def place(situation: Mapping[str, Value]) -> str:
    return f" in {settings(situation)}" if situation else ""


def own_scale(objective: Objective, tested: float) -> float:
    return math.exp(min(tested, 700)) if objective.transform == "log" else tested


def gain(objective: Objective, difference: float) -> float:
    """How much better a tested difference is: in percent under the log transform, else in the metric's unit."""
    change = 100 * (own_scale(objective, difference) - 1) if objective.transform == "log" else difference
    return -objective.sign * change


def amount(objective: Objective, difference: float) -> str:
    """As in "12.5% lower"."""
    size = abs(gain(objective, difference))
    shown = f"{size:,.1f}%" if objective.transform == "log" else number(size)
    return f"{shown} {'lower' if difference < 0 else 'higher'}"


def direction(objective: Objective) -> str:
    return f"{'lower' if objective.sign > 0 else 'higher'} is better"
