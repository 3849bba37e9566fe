"""The bootstrap intervals of the search benchmarks."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

RESAMPLES = 5000


def resampled_means(groups: Iterable[np.ndarray]) -> list[np.ndarray]:
    """For each group, the means of resamples of its rows."""
    random = np.random.default_rng(0)
    return [random.choice(each, (RESAMPLES, len(each))).mean(axis=1) for each in groups]


def with_interval(value: float, draws: np.ndarray, digits: int = 2) -> str:
    """The value, and the middle 95% of its draws."""
    low, high = np.quantile(draws, [0.025, 0.975])
    return f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
