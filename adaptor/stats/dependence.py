"""Dependence between events, in time and by user, and the variance of a mean under it."""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask

NO_USER = 0
STANDARD_ERRORS = 2.0
"""An autocorrelation time within this many standard errors of 1 is not significant."""


def residuals(values: Floats, candidate: Mask) -> Floats:
    """Returns each value minus its own arm's mean."""
    centred = values - values[0] if len(values) else values.copy()
    for arm in (candidate, ~candidate):
        if arm.any():
            centred[arm] -= centred[arm].mean()
    return centred


def autocorrelations(centred: Floats) -> Floats:
    """Returns the autocorrelation at every lag from 0 on. `centred` must have the mean 0, and must not be constant."""
    spectrum = np.fft.rfft(centred / np.abs(centred).max(), 2 << (len(centred) - 1).bit_length())
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: len(centred)]
    return np.asarray(covariances / covariances[0], dtype=np.float64)


def autocorrelation_time(correlations: Floats, monotone: bool = True) -> tuple[float, int]:
    """Geyer's estimate of how many values carry the information of one independent value, and the lags that it sums.

    It is at least 1. It uses the initial monotone sequence, or without `monotone` the initial positive one.
    """
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(axis=1)
    pairs = (np.minimum.accumulate(pairs) if monotone else pairs)[np.logical_and.accumulate(pairs > 0)]
    return max(2 * float(pairs.sum()) - 1, 1.0), max(2 * len(pairs) - 1, 1)


def significant_autocorrelation_time(centred: Floats) -> float:
    """The autocorrelation time if it is significantly above 1, else 1, so that independent events lose no power.

    One standard error is added, since a short series seldom shows its longest bursts.
    """
    if len(centred) < 4 or not centred.any():
        return 1.0
    time, lags = autocorrelation_time(autocorrelations(centred))
    relative_error = 2 * math.sqrt(lags / len(centred))
    return time * (1 + relative_error) if time > 1 + STANDARD_ERRORS * relative_error else 1.0


def without_upward_step(centred: Floats) -> Floats:
    """Returns the series minus the single upward step that fits it best, if there is one."""
    before = np.arange(1, len(centred))
    rises = -centred.cumsum()[:-1] / np.sqrt(before * before[::-1])
    if rises.max(initial=0) <= 0:
        return centred
    return residuals(centred, np.arange(len(centred)) > rises.argmax())


def skewness(centred: Floats) -> float:
    scale = float(np.abs(centred).max(initial=0))
    return float(np.mean((centred / scale) ** 3) / np.mean((centred / scale) ** 2) ** 1.5) if scale else 0.0


def user_design_effect(centred: Floats, users: Integers) -> float:
    """Returns the factor by which repeated events of one user increase the variance of a mean. It is at least 1."""
    squares = float(centred @ centred)
    if not squares or not users.any():
        return 1.0
    return max(float((np.bincount(user_clusters(users), centred) ** 2).sum()) / squares, 1.0)


def user_clusters(users: Integers) -> Integers:
    """Numbers the users from 0. An event that names no user is a cluster by itself."""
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
    # An arm that lies in few clusters shows little of their variance, however many the other arm has.
    fewest = min(int((np.bincount(clusters, arm) > 0).sum()) for arm in (candidate, ~candidate))
    return float((shifts**2).sum()) * (count - 1) / count, fewest - 1.0
