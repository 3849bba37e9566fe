"""What the knowledge says about the present situation, before any trial in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.search.gp.kernel import Fit, Kernel, fit
from adaptor.search.training_data import Known

LEVEL = 4.0
"""The variance of a situation's level, which says nothing about a parameter."""
MOST_ALIKE = 0.7
"""Of their own parts, even for the same name: the knowledge may be old, or of a simulation."""

SAG = 0.3
SAG_SPREAD = 0.3
"""Between the ends of a range the loss more often sags than bulges. Both are relative to a parameter's effect."""
REVERSAL = 2.0
"""An effect that is up at some corners and down at others has a valley between its ends, and so sags more."""
MOST_CORNERS = 64

_last_fit: dict[bytes, Fit] = {}


@dataclass(frozen=True, slots=True)
class TransferPrior:
    """About some positions, in units of the knowledge's spread."""

    rows: Floats
    mean: Floats
    departures: Floats
    """Ways in which the truth may differ from that mean: towards each known situation, and by its sag."""
    explained: Floats
    """Its inner products are the covariance that the knowledge takes away."""


class Transfer:
    """A part that all situations share, plus a smaller part for each, which near situations have partly in common."""

    def __init__(self, known: Known, ordered: tuple[bool, ...]) -> None:
        points = known.points
        loss = points.loss.copy()
        for place in np.unique(known.situation):
            loss[known.situation == place] -= loss[known.situation == place].mean()
        self.scale = float(np.sqrt(loss.var() + points.noise.mean() / 10))
        self._rows = points.rows
        between = MOST_ALIKE * np.exp(-2 * known.distances) + (1 - MOST_ALIKE) * np.eye(len(known.distances))
        alike = between[np.ix_(known.situation, known.situation)]
        # Every proposal of a search has the same knowledge, and this fit is most of a proposal's work.
        key = b"".join(np.asarray(part).tobytes() for part in (ordered, points.rows, loss, points.noise, alike))
        found = _last_fit.get(key)
        if found is None:
            levels = LEVEL * (known.situation[:, None] == known.situation)
            found = fit(
                Kernel.expected(ordered), points.rows, loss / self.scale, points.noise / self.scale**2, levels, alike
            )
            _last_fit.clear()
            _last_fit[key] = found
        self.fit = found
        self._factors = 1 + found.own * between[:, known.situation]
        """How much each point counts in each situation, the present one first."""
        self._depths = self._depths_of_sag()
        self._sag_weights = found.whitener.T @ (found.whitener @ self._sag(points.rows))

    def at(self, rows: Floats) -> TransferPrior:
        shared, factors = self.fit.kernel(rows, self._rows), self._factors
        means = shared @ (factors * self.fit.weights).T
        here = shared * factors[0]
        # A factorial design sees only the ends. Where the knowledge does cover the middle, nothing is left of this.
        sag = self._sag(rows) - here @ self._sag_weights
        departures = (means[:, 1:] - means[:, :1]) / np.sqrt(len(factors) - 1)
        departures = np.column_stack([departures, SAG_SPREAD * sag])
        return TransferPrior(rows, means[:, 0] - SAG * sag, departures, here @ self.fit.whitener.T)

    def _sag(self, rows: Floats) -> Floats:
        return np.asarray(4 * rows * (1 - rows) @ self._depths)

    def _depths_of_sag(self) -> Floats:
        kernel = self.fit.kernel
        depths = np.sqrt(kernel.relevance / kernel.relevance.sum()) * kernel.ordered
        weights = self._factors[0] * self.fit.weights
        known = np.unique(self._rows, axis=0)
        known = known[:: -(-len(known) // MOST_CORNERS)]
        for column in np.flatnonzero(kernel.ordered):
            low, high = known.copy(), known.copy()
            low[:, column], high[:, column] = 0, 1
            effects = (kernel(high, self._rows) - kernel(low, self._rows)) @ weights
            depths[column] += REVERSAL * (np.abs(effects).mean() - abs(effects.mean()))
        return np.asarray(depths)

    def covariance(self, first: TransferPrior, second: TransferPrior) -> Floats:
        return (1 + self.fit.own) * self.fit.kernel(first.rows, second.rows) - first.explained @ second.explained.T

    def variance(self, lesson: TransferPrior) -> Floats:
        return np.asarray((1 + self.fit.own) * self.fit.kernel.variance - np.square(lesson.explained).sum(axis=1))


def has_a_lesson(known: Known) -> bool:
    return any(np.ptp(known.points.loss[known.situation == place]) > 0 for place in np.unique(known.situation))
