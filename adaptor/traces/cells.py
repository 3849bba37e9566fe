"""A trace's measurements, grouped by the levels of some columns."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from adaptor.directive import Value
from adaptor.errors import InputError
from adaptor.traces.reader import Trace, level
from adaptor.words import counted


@dataclass
class Groups:
    values: dict[tuple[Value, ...], list[float]] = field(default_factory=lambda: defaultdict(list))
    left_out: Counter[str] = field(default_factory=Counter)
    """Rows, by reason."""


def group(trace: Trace, by: Sequence[str], metric: str, log: bool) -> Groups:
    groups = Groups()
    for line, (value, *levels) in trace.rows([metric, *by]):
        if isinstance(value, str) and value.lower().lstrip("+-") not in ("inf", "infinity"):
            raise InputError(f"{trace.path.name}, line {line}: {metric} is '{value}', which is not a number.")
        if value is None or None in levels:
            groups.left_out[f"{metric if value is None else by[levels.index(None)]} is missing"] += 1
        elif not math.isfinite(number := float(value)):
            groups.left_out[f"{metric} is not finite"] += 1
        elif log and number <= 0:
            groups.left_out[f"{metric} is not above 0, as the log transform needs"] += 1
        else:
            key = tuple(level(each) for each in levels if each is not None)
            groups.values[key].append(math.log(number) if log else number)
    if not groups.values:
        raise InputError(f"{trace.path.name} has no usable row. {' '.join(left_out_notes(trace, groups.left_out))}")
    return groups


def left_out_notes(trace: Trace, left_out: Counter[str]) -> list[str]:
    return [f"Left out {counted(rows, 'row')} of {trace.path.name}: {reason}." for reason, rows in left_out.items()]
