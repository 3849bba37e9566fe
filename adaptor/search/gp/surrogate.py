"""One Gaussian process over the knowledge and every trial, each with its own noise.

It is conditioned on the knowledge first, which is done once, and then on the trials.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.search.gp.kernel import Fit, Kernel, coincide, fit
from adaptor.search.gp.transfer import LEVEL, Transfer, TransferPrior, has_a_lesson
from adaptor.search.space import Space
from adaptor.search.training_data import Known, TrainingData

COLD_LEVEL = 0.3
OWN = 0.1
"""The variance to expect of what is new in this situation, if it follows the knowledge."""
SLOPE_VARIANCE = 0.1
LASTING = 0.9
"""The part of the roughness that belongs to the configuration. As noise, a measured spike would be smoothed away."""
FEW_VALUES = 32
"""Of a parameter with no more, each value may have its quirks, as sizes do that fit the hardware."""
SETBACK = 0.5
"""In units of the knowledge's spread. A greater one takes away the trust in it."""


@dataclass(frozen=True, slots=True)
class Likeness:
    """One way in which the present situation may follow the knowledge. The trials decide between them."""

    chance: float
    slope: float


# Alike, unrelated, and reversed.
TRUSTED = Likeness(0.85, 1.0), Likeness(0.12, 0.0), Likeness(0.03, -1.0)
MISLED = Likeness(0.02, 1.0), Likeness(0.78, 0.0), Likeness(0.2, -1.0)


@dataclass(frozen=True, slots=True)
class Posterior:
    """About the loss at some positions."""

    mean: Floats
    variance: Floats
    covariance: Floats
    """With each of the first few of them."""

    def against(self, anchor: int) -> tuple[Floats, Floats]:
        """The mean and standard deviation of each one's difference from one of the first."""
        variance = self.variance + self.variance[anchor] - 2 * self.covariance[:, anchor]
        return self.mean - self.mean[anchor], np.sqrt(np.maximum(variance, 1e-12 * self.variance.max()))


class Surrogate:
    def __init__(
        self,
        space: Space,
        points: TrainingData,
        known: Known | None = None,
        usual: float | None = None,
        setback: float = 0.0,
        smooth: bool = False,
    ) -> None:
        """Without knowledge, `usual` is the loss to expect far from all points; by default their mean.

        `setback` is how much worse than the baseline the knowledge's first choice has proved.
        """
        self._ordered, self._points = space.ordered, points
        self._lasting = 0.0 if smooth else LASTING
        self._fine = () if smooth else tuple(at for at, axis in enumerate(space.axes) if axis.size <= FEW_VALUES)
        self._transfer = Transfer(known, space.ordered) if known and has_a_lesson(known) else None
        self._seen = self._lesson(points.rows)
        spread = 0.0
        if len(points.loss):
            centre = points.loss.mean() if usual is None else usual
            spread = math.sqrt(np.square(points.loss - centre).mean() + points.noise.mean())
        self.scale = self._transfer.scale if self._transfer else spread or 1.0
        likenesses = MISLED if setback > SETBACK * self.scale else TRUSTED
        fits = [
            (likeness, *self._fit(likeness, spread / self.scale, usual))
            for likeness in (likenesses if self._transfer else (Likeness(1.0, 0.0),))
        ]
        self.likeness, self._level, self._own = max(fits, key=lambda each: each[2].evidence + math.log(each[0].chance))
        typical = float(np.median(points.noise)) if len(points.noise) else 0.0
        self.noise = typical + (1 - self._lasting) * self._own.roughness * self.scale**2
        """The variance to expect of the next trial's result."""

    def belief(self, rows: Floats, anchors: int = 0) -> Posterior:
        lesson, own, seen = self._lesson(rows), self._own, len(self._points.rows)
        parts = zip(_parts(self._seen), _parts(lesson), strict=True)
        others = TransferPrior(*(np.concatenate([first, second[:anchors]]) for first, second in parts))
        bump = self._lasting * own.roughness
        prior = own.kernel(rows, others.rows) + self._fixed(self.likeness, lesson, others)
        prior += bump * coincide(rows, others.rows)
        explained = prior[:, :seen] @ own.whitener.T
        mean = self._level + self.likeness.slope * lesson.mean + prior[:, :seen] @ own.weights
        variance = own.kernel.variance + bump + self._fixed_variance(lesson) - np.square(explained).sum(axis=1)
        covariance = prior[:, seen:] - explained @ explained[:anchors].T
        return Posterior(self.scale * mean, self.scale**2 * np.maximum(variance, 1e-12), self.scale**2 * covariance)

    def _fit(self, likeness: Likeness, spread: float, usual: float | None) -> tuple[float, Fit]:
        expected = Kernel.expected(self._ordered, fine=self._fine)
        if self._transfer:
            size = OWN if likeness.slope else (0.5 + spread**2) / 1.5
            expected = Kernel.expected(self._ordered, size, self._fine)
            if likeness.slope:
                expected = replace(
                    expected, relevance=np.sqrt(expected.relevance * self._transfer.fit.kernel.relevance)
                )
        values = self._points.loss / self.scale - likeness.slope * self._seen.mean
        if not len(values):
            return 0.0, Fit(expected, 0.0, 0.0, np.zeros((0, 0)), values, 0.0)
        level = float(values.mean()) if self._transfer or usual is None else usual / self.scale
        fixed = self._fixed(likeness, self._seen, self._seen)
        noise = self._points.noise / self.scale**2
        return level, fit(expected, self._points.rows, values - level, noise, fixed, lasting=self._lasting)

    def _lesson(self, rows: Floats) -> TransferPrior:
        nothing = np.zeros((len(rows), 0))
        return self._transfer.at(rows) if self._transfer else TransferPrior(rows, np.zeros(len(rows)), nothing, nothing)

    def _fixed(self, likeness: Likeness, first: TransferPrior, second: TransferPrior) -> Floats:
        """The covariance that comes of the level, and of how far each known situation holds here."""
        if not self._transfer:
            return np.full((len(first.rows), len(second.rows)), COLD_LEVEL)
        slopes = SLOPE_VARIANCE * np.outer(first.mean, second.mean)
        slopes += first.departures @ second.departures.T
        return LEVEL + slopes + likeness.slope**2 * self._transfer.covariance(first, second)

    def _fixed_variance(self, lesson: TransferPrior) -> Floats | float:
        if not self._transfer:
            return COLD_LEVEL
        slopes = SLOPE_VARIANCE * lesson.mean**2 + np.square(lesson.departures).sum(axis=1)
        return np.asarray(LEVEL + slopes + self.likeness.slope**2 * self._transfer.variance(lesson))


def _parts(lesson: TransferPrior) -> tuple[Floats, ...]:
    return lesson.rows, lesson.mean, lesson.departures, lesson.explained
