"""Reading an event's fields from a program's text output, by regular expression."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

_SECONDS = {"ns": "1e-9", "us": "1e-6", "µs": "1e-6", "ms": "1e-3", "s": "1", "m": "60", "h": "3600"}
_UNITS = {
    **{unit: Decimal(factor) for unit, factor in _SECONDS.items()},
    **{prefix: Decimal(1000) ** power for power, prefix in enumerate(("", *"kMGTP"))},
    # wrk writes KB for 1,024 bytes.
    **{f"{prefix}{unit}": Decimal(1024) ** power for power, prefix in enumerate("KMGTP", 1) for unit in ("B", "iB")},
    "B": Decimal(1),
    "%": Decimal("0.01"),
}
_QUANTITY = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?)\s*(\S*)")


class NoMatchError(Exception):
    """Its text is a phrase that follows the program's name."""


@dataclass(frozen=True, slots=True)
class FieldPattern:
    expression: re.Pattern[str]
    default: float | None = None
    """The value without a match, for a line that a program prints only sometimes."""


def fields_in(patterns: Mapping[str, FieldPattern], *streams: str) -> dict[str, float | str]:
    """Takes each pattern's last match in the first stream that has one. An earlier match may be a progress report."""
    texts = [stream.replace("\r\n", "\n").replace("\r", "\n") for stream in streams]
    fields: dict[str, float | str] = {}
    for name, pattern in patterns.items():
        matches = ([match[1] for match in pattern.expression.finditer(text) if match[1]] for text in texts)
        if found := next(filter(None, matches), None):
            fields[name] = value_of(found[-1].strip())
        elif pattern.default is not None:
            fields[name] = pattern.default
        else:
            raise NoMatchError(f"printed nothing that matches the pattern of {name}, '{pattern.expression.pattern}'")
    return fields


def value_of(text: str) -> float | str:
    """A number, in seconds or bytes if it has such a unit. Any other text stays text."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2] not in _UNITS:
        return text
    number = float(Decimal(match[1]) * _UNITS[match[2]])
    if not math.isfinite(number):
        return text
    return int(number) if match[1].lstrip("+-").isdigit() and number.is_integer() else number
