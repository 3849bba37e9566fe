"""The stopping rule's block bootstrap, for values that are autocorrelated."""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.stats.dependence import autocorrelation_time, autocorrelations
from adaptor.stats.ranks import midranks

RESAMPLES = 200
MIN_BLOCKS = 4
QUANTILES = np.linspace(0.05, 0.95, 19)
REPEATS = 0.5  # A correlation this high, after it was negative, marks a period.


def rank_autocorrelations(values: Floats) -> Floats:
    """At lags from 0 to half the length. Ranks stand in for the values, since one spike would hide any pattern."""
    ranks = midranks(values)
    return autocorrelations(ranks - ranks.mean())[: len(values) // 2 + 1]


def bootstrap_distance(values: Floats, correlations: Floats) -> float:
    """The distance between distribution functions that 95% of circular block resamples stay within."""
    length = _block_length(correlations)
    blocks = len(values) // length
    if blocks < MIN_BLOCKS:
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
    return math.ceil(2 * autocorrelation_time(correlations, monotone=False)[0])
