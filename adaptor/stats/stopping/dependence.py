"""How much values in time order depend on one another, and how much that leaves to be known."""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.stats.ranks import midranks

RESAMPLES = 200
FEWEST_BLOCKS = 4
QUANTILES = np.linspace(0.05, 0.95, 19)
REPEATS = 0.5  # A correlation this high, after it was negative, marks a period.


def autocorrelations(values: Floats) -> Floats:
    """At lags from 0 to half the length. Ranks stand in for the values, since one spike would hide any pattern."""
    ranks = midranks(values)
    spectrum = np.fft.rfft(ranks - ranks.mean(), 2 * len(values))
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: len(values) // 2 + 1]
    return np.asarray(covariances / covariances[0], dtype=np.float64)


def correlation_time(correlations: Floats) -> float:
    """How many values are worth one independent value: Geyer's initial positive sequence, and at least 1."""
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return max(1.0, 2 * float(pairs[np.logical_and.accumulate(pairs > 0)].sum()) - 1)


def bootstrap_distance(values: Floats, correlations: Floats) -> float:
    """The distance between distribution functions that 95% of circular block resamples stay within."""
    length = _block_length(correlations)
    blocks = len(values) // length
    if blocks < FEWEST_BLOCKS:
        return math.inf
    below = np.concatenate([values, values[:length]])[:, None] <= np.quantile(values, QUANTILES)
    running = np.cumsum(below, axis=0)
    shares = np.divide(running[length:] - running[:-length], length)
    errors = shares - shares.mean(axis=0)
    starts = np.random.default_rng(0).integers(len(values), size=(RESAMPLES, blocks))
    distances = [np.abs(errors[chosen].mean(axis=0)).max() for chosen in starts]
    return float(np.quantile(distances, 0.95))


def _block_length(correlations: Floats) -> int:
    """A whole period where there is one; else long enough for two blocks to be nearly independent."""
    later = np.where(np.logical_or.accumulate(correlations < 0), correlations, 0)
    if later.max() > REPEATS:
        return int(later.argmax())
    return math.ceil(2 * correlation_time(correlations))
