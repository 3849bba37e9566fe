"""Sequential testing: the significance level of each look, such that all looks together err at the rate alpha."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from adaptor.core.arrays import Floats, Integers
from adaptor.stats.inference.guardrails import LOOK_EVERY, binomial_tail

# After this many looks the normal approximation is accurate, and exact sums would take seconds.
EXACT_LOOKS = 2000


def look_counts(events: int) -> Integers:
    """Every tenth event, and the last."""
    return np.append(np.arange(LOOK_EVERY, events, LOOK_EVERY), events)


@lru_cache
def rate_level(limit: float, events: int, alpha: float) -> float:
    counts = look_counts(min(events, EXACT_LOOKS * LOOK_EVERY))

    def false_alarms(level: float) -> float:
        later = _later_crossings(level, len(counts), math.ceil(events / LOOK_EVERY))
        return crossing_chance(counts, alarm_hits(counts, limit, level), limit) + later

    return _highest_level(false_alarms, alpha)


@lru_cache
def mean_level(events: int, alpha: float) -> float:
    looks = math.ceil(events / LOOK_EVERY)
    # Early t-tests each estimate their own variance, so they are significant about a tenth more often than z-tests.
    return _highest_level(lambda level: level + 1.15 * _later_crossings(level, 1, looks), alpha)


def alarm_hits(counts: Integers, limit: float, level: float) -> Integers:
    """Returns the smallest number of hits at which the binomial test is significant, for each count."""
    low, high = np.zeros_like(counts), counts + 1
    while (high - low > 1).any():
        middle = (low + high) // 2
        significant = binomial_tail(middle, counts, limit) <= level
        low, high = np.where(significant, low, middle), np.where(significant, middle, high)
    return high


def crossing_chance(counts: Integers, boundary: Integers, rate: float) -> float:
    """The exact chance that the hits reach the boundary at some look."""
    gaps = np.diff(counts, prepend=0).tolist()
    growth = {gap: _binomial(gap, rate) for gap in set(gaps)}
    alive, fewest, crossed = np.ones(1), 0, 0.0
    for gap, hits in zip(gaps, boundary.tolist(), strict=True):
        alive = np.convolve(alive, growth[gap])
        crossed += float(alive[hits - fewest :].sum())
        alive = alive[: hits - fewest]
        negligible = int((alive > 1e-18).argmax())
        alive, fewest = alive[negligible:], fewest + negligible
    return crossed


def _later_crossings(level: float, first: int, last: int) -> float:
    """Siegmund's approximation of the probability that a repeated z-test is first significant between the two looks."""
    if last <= first:
        return 0.0
    z = -float(special.ndtri(level))
    logs = np.linspace(math.log(z / math.sqrt(last)), math.log(z / math.sqrt(first)), 200)
    half = np.exp(logs) / 2
    below = special.ndtr(half)
    overshoot = (below - 0.5) / half / (half * below + _density(half))
    return z * float(_density(z)) * float(np.trapezoid(overshoot, logs))


def _density(z: float | Floats) -> Floats:
    return np.asarray(np.exp(-np.square(z) / 2) / math.sqrt(2 * math.pi))


def _binomial(events: int, rate: float) -> Floats:
    """The chance of each number of hits."""
    hits, misses = np.arange(events + 1), np.arange(events, -1, -1)
    ways = special.gammaln(events + 1) - special.gammaln(hits + 1) - special.gammaln(misses + 1)
    return np.asarray(np.exp(ways + special.xlogy(hits, rate) + special.xlog1py(misses, -rate)))


def _highest_level(false_alarms: Callable[[float], float], alpha: float) -> float:
    if false_alarms(alpha) <= alpha:
        return alpha
    safe, unsafe = alpha / 1000, alpha
    for _ in range(12):
        middle = math.sqrt(safe * unsafe)
        safe, unsafe = (middle, unsafe) if false_alarms(middle) <= alpha else (safe, middle)
    return safe
