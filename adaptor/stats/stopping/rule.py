"""When the rule looks, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adaptor.stats.stopping.thresholds import Thresholds


@dataclass(frozen=True)
class Stop:
    branch: str
    warnings: tuple[str, ...] = ()


def next_look(count: int, thresholds: Thresholds) -> int:
    """The first sample count above `count` at which the rule looks. From the cap on, every count is a look."""
    if count >= thresholds.cap:
        return count + 1
    return min(max(thresholds.first_look, count + thresholds.look_every), thresholds.cap)


def should_stop(values: NDArray[np.float64], thresholds: Thresholds) -> Stop | None:
    if len(values) >= thresholds.first_look and np.ptp(values) <= thresholds.constant_spread * abs(values.mean()):
        return Stop("constant")
    return Stop("cap") if len(values) >= thresholds.cap else None
