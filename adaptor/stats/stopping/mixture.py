"""Gaussian mixtures in one dimension.

The whole grid of models is fitted in one array: a library call for each would cost more than the rule's time allows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats

ROUNDS = 25
MAX_POINTS = 200  # A longer sample is fitted through this many of its quantiles.
LEAST_VARIANCE = 0.02**2  # Keeps a component from collapsing onto tied values.
FARTHEST = 1000.0
LEAST_MODE = 0.02  # A peak with a smaller share of the values is an outlier.
VALLEY = 0.5  # Between two modes the density falls below this share of the lower one.


@dataclass(frozen=True)
class Mixture:
    weights: Floats
    means: Floats
    variances: Floats

    def log_density(self, points: Floats) -> Floats:
        return np.asarray(np.logaddexp.reduce(_log_terms(points, self.weights, self.means, self.variances), axis=0))

    @property
    def has_modes(self) -> bool:
        """Whether the density has a local minimum between two components."""
        centres = np.sort(self.means)
        points = np.linspace(centres[:-1], centres[1:], 20, axis=1).ravel()
        density = self.log_density(points)
        lower_peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        share_below = (self.means < points[:, None]) @ self.weights
        parts = np.minimum(share_below, 1 - share_below) >= LEAST_MODE
        return bool((parts & (density < lower_peak + math.log(VALLEY))).any())

    def likelihood_gap(self, points: Floats) -> float:
        """Returns how much better the mixture fits one half of the points than the other, in nats for each point."""
        earlier, later = np.array_split(self.log_density(points), 2)
        return abs(float(earlier.mean() - later.mean()))


def standardized(values: Floats) -> Floats:
    """Scales the values by the spread of their bulk, so that an outlier does not compress the modes."""
    low, middle, high = np.quantile(values, (0.1, 0.5, 0.9))
    scale = high - low or np.ptp(values)
    return np.asarray(np.clip(values - middle, -FARTHEST * scale, FARTHEST * scale) / scale)


def best_mixture(points: Floats, max_components: int) -> Mixture | None:
    """The lowest BIC over every number of components, with one variance for all or one for each.

    In one dimension the usual four kinds of covariance come down to those two. None if a flat density does better
    than any, since a mixture would imitate it with ripples that pass for modes.
    """
    points = np.sort(points)
    if len(points) > MAX_POINTS:
        points = points[((np.arange(MAX_POINTS) + 0.5) * len(points) / MAX_POINTS).astype(int)]
    sizes = np.tile(np.arange(1, max_components + 1), 2)
    shared = np.arange(len(sizes)) < max_components
    slots = np.arange(max_components)
    used = slots < sizes[:, None]

    # Axes: model, component, point. Each component starts with an equal run of the sorted points.
    runs = np.arange(len(points)) * sizes[:, None] // len(points)
    membership = (runs[:, None, :] == slots[:, None]).astype(np.float64)
    for _ in range(ROUNDS):
        counts = membership.sum(axis=2) + 1e-12
        weights, means = counts / len(points), membership @ points / counts
        variances = membership @ points**2 / counts - means**2
        pooled = (weights * variances).sum(axis=1, keepdims=True)
        variances = np.maximum(np.where(shared[:, None], pooled, variances), LEAST_VARIANCE)
        terms = _log_terms(points, weights, means, variances)
        highest = terms.max(axis=1, keepdims=True)
        # The floor keeps the exponentials out of the slow subnormal range.
        membership = np.exp(np.maximum(terms - highest, -100)) * used[:, :, None]
        totals = membership.sum(axis=1, keepdims=True)
        membership /= totals

    likelihoods = (highest + np.log(totals)).sum(axis=(1, 2))
    parameters = np.where(shared, 2 * sizes, 3 * sizes - 1)
    criteria = parameters * math.log(len(points)) - 2 * likelihoods
    best, span = np.argmin(criteria), np.ptp(points)
    if span == 0 or 2 * math.log(len(points)) + 2 * len(points) * math.log(span) < criteria[best]:
        return None
    return Mixture(*(column[best, used[best]] for column in (weights, means, variances)))


def _log_terms(points: Floats, weights: Floats, means: Floats, variances: Floats) -> Floats:
    heights = np.log(weights / np.sqrt(2 * math.pi * variances))
    return np.asarray(heights[..., None] - (points - means[..., None]) ** 2 * (0.5 / variances)[..., None])
