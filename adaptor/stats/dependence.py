"""How much less a sample says than as many independent events would."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from adaptor.stats.running import Floats, Integers

Mask = NDArray[np.bool_]
NO_USER = 0


def residuals(values: Floats, candidate: Mask) -> Floats:
    """Each value less its own arm's mean."""
    centred = values - values[0] if len(values) else values.copy()
    for arm in (candidate, ~candidate):
        if arm.any():
            centred[arm] -= centred[arm].mean()
    return centred


def autocorrelation_time(centred: Floats) -> float:
    """Events that are worth one independent event, by Geyer's initial monotone sequence. At least 1."""
    scale = float(np.abs(centred).max(initial=0))
    if len(centred) < 4 or not scale:
        return 1.0
    spectrum = np.fft.rfft(centred / scale, 2 << (len(centred) - 1).bit_length())
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: len(centred) // 2 * 2]
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1) / covariances[0])
    return max(2 * float(pairs[pairs > 0].sum()) - 1, 1.0)


def user_effect(centred: Floats, users: Integers) -> float:
    """By how much repeated events from one user widen the variance of a mean. At least 1."""
    squares = float(centred @ centred)
    if not squares or not users.any():
        return 1.0
    return max(float((np.bincount(user_clusters(users), centred) ** 2).sum()) / squares, 1.0)


def user_clusters(users: Integers) -> Integers:
    """Numbered from 0. An event that names no user is a cluster by itself."""
    return np.unique(np.where(users == NO_USER, -1 - np.arange(len(users)), users), return_inverse=True)[1]


def clustered_variance(values: Floats, candidate: Mask, clusters: Integers) -> tuple[float, float]:
    """The jackknife variance of the difference of the arms' means, leaving out a cluster at a time, and its
    degrees of freedom. It is infinite where one cluster holds a whole arm."""
    centred = residuals(values, candidate)
    present = np.bincount(clusters) > 0
    shifts = np.zeros(len(present))
    for sign, arm in ((1, candidate), (-1, ~candidate)):
        rest = arm.sum() - np.bincount(clusters, arm)
        if not rest.all():
            return math.inf, 1.0
        shifts -= sign * np.bincount(clusters, centred * arm) / rest
    count = int(present.sum())
    return float((shifts**2).sum()) * (count - 1) / count, count - 1.0
