"""Group-sequential tests: a few looks at a growing sample, which together keep one significance level."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special

POWER = 0.9
INFLATION = 1.2
"""With these looks, a test needs about this many times the events of a fixed one for the same power."""
FUTILITY_RISK = 0.05
"""A look gives up a gain of the planned size with this probability, times its fraction of the largest sample."""
_GRID = 600


@lru_cache
def nominal_levels(fractions: tuple[float, ...], alpha: float) -> tuple[float, ...]:
    """Returns the level at which each look is tested. `fractions` of the largest sample rise to 1.

    Alpha is spent in proportion to the sample (Lan and DeMets). The density of the paths that have not crossed a
    boundary is carried from look to look. Levels are rounded down to two digits, for people to read.
    """
    scores, masses, earlier, levels = np.zeros(1), np.ones(1), 0.0, []
    for fraction in fractions:
        spread, scale = math.sqrt(fraction - earlier), math.sqrt(fraction)
        low, high = 0.0, 10 * scale
        for _ in range(50):
            bound = (low + high) / 2
            crosses = float(masses @ special.ndtr((scores - bound) / spread))
            low, high = (bound, high) if crosses > alpha * (fraction - earlier) else (low, bound)
        levels.append(_rounded_down(float(special.ndtr(-high / scale))))
        edges = np.linspace(-7 * scale, high, _GRID)
        masses = np.diff(special.ndtr((edges[:, None] - scores) / spread) @ masses)
        scores, earlier = (edges[1:] + edges[:-1]) / 2, fraction
    return tuple(levels)


def sample_size(gain: float, variance: float, alpha: float) -> float:
    """The largest sample of each arm for finding this gain. `variance` is that of one event of each arm, added up."""
    return variance * (_drift(alpha) / gain) ** 2


def is_futile(p: float, fraction: float, alpha: float) -> bool:
    """Whether the result so far is well below what a gain would give that the largest sample can find.

    The levels do not rely on this stop, so it can only lower the rate of false wins.
    """
    return bool(-special.ndtri(p) - special.ndtri(FUTILITY_RISK * fraction) < _drift(alpha) * math.sqrt(fraction))


def _drift(alpha: float) -> float:
    """The expected z at the largest sample, for the gain that the test is sized for."""
    return float(special.ndtri(POWER) - special.ndtri(alpha)) * math.sqrt(INFLATION)


def _rounded_down(level: float) -> float:
    digits = 1 - math.floor(math.log10(level * (1 + 1e-9)))
    return float(f"{math.floor(level * 10.0**digits + 1e-6)}e{-digits}")
