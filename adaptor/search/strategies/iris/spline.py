"""The surface over one parameter: a spline through the measurements, with a cross-validated variance."""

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
"""With knots as uneven as these, natural end conditions oscillate less than not-a-knot ones."""
FOLDS = 5
"""Cross-validation leaves out every fifth knot at once, since such knots do not affect each other's intervals."""
ERROR_NOISE_FACTOR = 1.5
"""A left-out knot's error has this many times the noise variance: its own, plus a quarter of each neighbour's."""
MEDIAN_ERROR = 0.6745 * ERROR_NOISE_FACTOR**0.5
"""The median absolute error that noise alone causes, in standard deviations of the noise."""


class Spline:
    def __init__(self, space: Space, data: TrainingData, cubic: bool = False) -> None:
        order = data.rows[:, 0].argsort()
        self._space, self._knots, values = space, data.rows[order, 0], data.values[order]
        kind = partial(CubicSpline, bc_type=CUBIC_ENDS) if cubic else PchipInterpolator
        knots, count = self._knots, len(order)
        self._curve = kind(knots, values)
        errors = np.zeros(count)
        for first in range(1, min(FOLDS + 1, count - 1)):
            out = np.arange(first, count - 1, FOLDS)
            errors[out] = values[out] - kind(np.delete(knots, out), np.delete(values, out))(knots[out])
        errors = errors[1:-1]
        if data.has_noise:
            self._noise = data.noise[order]
        else:
            self._noise = np.full(count, (np.median(np.abs(errors)) / MEDIAN_ERROR) ** 2 if len(errors) else 0.0)
        if len(errors):
            # An interval's curvature is estimated from the errors at its two ends, beyond what noise explains.
            excess = np.pad(np.maximum(np.square(errors) - ERROR_NOISE_FACTOR * self._noise[1:-1], 0), 1)
            bridge = np.pad(_bridge_variance(knots[1:-1], knots[:-2], knots[2:]), 1)
            self._curvatures = (excess[:-1] + excess[1:]) / (bridge[:-1] + bridge[1:])
        else:
            self._curvatures = np.array([np.ptp(values) ** 2 / np.ptp(knots) ** 3])
        if not data.has_noise:
            # Single events cannot tell noise from a jagged response, so the interval allows for both.
            self._noise = self._noise * ERROR_NOISE_FACTOR
        slopes = np.abs(np.diff(values) / np.diff(knots))
        self._slopes = np.maximum(slopes[[0, -1]], np.ptp(values) / np.ptp(knots))

    def predict(self, configurations: Sequence[Configuration]) -> tuple[Floats, Floats]:
        knots, wanted = self._knots, self._space.positions(configurations)[:, 0]
        # A cubic extrapolates badly, so beyond the last knot the value is constant and the variance grows.
        at = np.clip(wanted, knots[0], knots[-1])
        interval = np.clip(np.searchsorted(knots, at) - 1, 0, len(knots) - 2)
        variance = self._curvatures[interval] * _bridge_variance(at, knots[interval], knots[interval + 1])
        variance += np.interp(at, knots, self._noise) + np.square((wanted - at) * self._slopes[(wanted > at) * 1])
        return np.asarray(self._curve(at)), np.sqrt(variance)


def _bridge_variance(at: Floats, left: Floats, right: Floats) -> Floats:
    """Up to a factor, the variance between two knots of a curve whose slope is a random walk."""
    return np.asarray(np.square((at - left) * (right - at)) / (right - left))
