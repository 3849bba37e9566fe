"""Formatting that only the pages need: times, p-values and users' text."""

from __future__ import annotations

import re
from datetime import datetime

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


def direction(objective: Objective) -> str:
    return f"{'lower' if objective.sign > 0 else 'higher'} is better"
