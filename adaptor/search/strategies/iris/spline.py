"""The surface over one parameter: a spline through the measurements, with the error that it makes of them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.space import Space
from adaptor.search.training_data import TrainingData

CUBIC_ENDS = "natural"
"""Free ends ring less than not-a-knot ones between knots that are as uneven as these."""
APART = 5
"""Knots this far apart are left out together, since neither bears on the other's interval."""
NOISE_IN_A_MISS = 1.5
"""A knot that is left out is missed by its own noise, and by half of each neighbour's."""
MEDIAN_MISS = 0.6745 * NOISE_IN_A_MISS**0.5


class Spline:
    def __init__(self, space: Space, data: TrainingData, cubic: bool = False) -> None:
        order = data.rows[:, 0].argsort()
        self._space, self._knots, values = space, data.rows[order, 0], data.values[order]
        kind = partial(CubicSpline, bc_type=CUBIC_ENDS) if cubic else PchipInterpolator
        knots, count = self._knots, len(order)
        self._curve = kind(knots, values)
        misses = np.zeros(count)
        for first in range(1, min(APART + 1, count - 1)):
            out = np.arange(first, count - 1, APART)
            misses[out] = values[out] - kind(np.delete(knots, out), np.delete(values, out))(knots[out])
        misses = misses[1:-1]
        if data.has_noise:
            self._noise = data.noise[order]
        else:
            self._noise = np.full(count, (np.median(np.abs(misses)) / MEDIAN_MISS) ** 2 if len(misses) else 0.0)
        if len(misses):
            # An interval bends as much as the misses at its two ends show, beyond what noise explains.
            excess = np.pad(np.maximum(np.square(misses) - NOISE_IN_A_MISS * self._noise[1:-1], 0), 1)
            leeway = np.pad(_leeway(knots[1:-1], knots[:-2], knots[2:]), 1)
            self._bends = (excess[:-1] + excess[1:]) / (leeway[:-1] + leeway[1:])
        else:
            self._bends = np.array([np.ptp(values) ** 2 / np.ptp(knots) ** 3])
        if not data.has_noise:
            # Single events cannot tell noise from a jagged response, so the interval allows for both.
            self._noise = self._noise * NOISE_IN_A_MISS
        slopes = np.abs(np.diff(values) / np.diff(knots))
        self._slopes = np.maximum(slopes[[0, -1]], np.ptp(values) / np.ptp(knots))

    def predict(self, configurations: Sequence[Configuration]) -> tuple[Floats, Floats]:
        knots, wanted = self._knots, self._space.positions(configurations)[:, 0]
        # Beyond the last knot a cubic would run wild, so the value stays and the doubt grows.
        at = np.clip(wanted, knots[0], knots[-1])
        interval = np.clip(np.searchsorted(knots, at) - 1, 0, len(knots) - 2)
        variance = self._bends[interval] * _leeway(at, knots[interval], knots[interval + 1])
        variance += np.interp(at, knots, self._noise) + np.square((wanted - at) * self._slopes[(wanted > at) * 1])
        return np.asarray(self._curve(at)), np.sqrt(variance)


def _leeway(at: Floats, left: Floats, right: Floats) -> Floats:
    """Up to a factor, the variance between two knots of a curve whose slope wanders at random."""
    return np.asarray(np.square((at - left) * (right - at)) / (right - left))
