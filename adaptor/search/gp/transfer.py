"""Transfer learning: the prior that the knowledge gives for the present situation, before any trial in it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.search.gp.fit import Fit, fit
from adaptor.search.gp.kernel import Kernel
from adaptor.search.gp.settings import GP
from adaptor.search.training_data import KnowledgeData

_last_fit: dict[bytes, Fit] = {}


class TransferPrior(NamedTuple):
    """The prior at some positions, in standard deviations of the knowledge's loss."""

    rows: Floats
    mean: Floats
    deviations: Floats
    """A column for each direction in which the loss may deviate from the mean: each known situation, and curvature."""
    explained: Floats
    """The inner products of these rows are the covariance that conditioning on the knowledge removes."""


class TransferModel:
    """A multi-task Gaussian process: a part that all situations share, plus a smaller part that is specific to each.

    The specific parts of two situations are correlated more strongly the nearer the situations are.
    """

    def __init__(self, knowledge: KnowledgeData, ordered: tuple[bool, ...]) -> None:
        data, situation, distances = knowledge
        loss = data.values.copy()
        for number in np.unique(situation):
            loss[situation == number] -= loss[situation == number].mean()
        self.scale, self._rows = float(np.sqrt(loss.var() + data.noise.mean() / 10)), data.rows
        between = GP.max_similarity * np.exp(-2 * distances) + (1 - GP.max_similarity) * np.eye(len(distances))
        similarity = between[np.ix_(situation, situation)]
        # Every proposal of a search has the same knowledge, and this fit takes most of a proposal's time.
        key = b"".join(np.asarray(part).tobytes() for part in (ordered, data.rows, loss, data.noise, similarity))
        if (found := _last_fit.get(key)) is None:
            levels = GP.level_variance * (situation[:, None] == situation)
            found = fit(Kernel.prior(ordered), data.scaled(self.scale, loss / self.scale), levels, similarity)
            _last_fit.clear()
            _last_fit[key] = found
        self.kernel, self._process, self._total = found.kernel, found.process, 1 + found.situation_variance
        self._factors = 1 + found.situation_variance * between[:, situation]
        """The factor on each point's covariance, with a row for each situation. The present one is first."""
        self._depths, inverse_cholesky = self._curvature_depths(), found.process.inverse_cholesky
        self._curvature_weights = inverse_cholesky.T @ (inverse_cholesky @ self._curvature(data.rows))

    def at(self, rows: Floats) -> TransferPrior:
        shared, factors = self.kernel(rows, self._rows), self._factors
        means, here = shared @ (factors * self._process.weights).T, shared * factors[0]
        # A factorial design measures only the ends of a range. Where the knowledge covers the middle, this is zero.
        dip = self._curvature(rows) - here @ self._curvature_weights
        deviations = np.column_stack([(means[:, 1:] - means[:, :1]) / np.sqrt(len(factors) - 1), GP.curvature_sd * dip])
        explained = here @ self._process.inverse_cholesky.T
        return TransferPrior(rows, means[:, 0] - GP.curvature * dip, deviations, explained)

    def covariance(self, first: TransferPrior, second: TransferPrior, slope: float) -> Floats:
        """The prior covariance of the present loss, if it follows the knowledge with about this slope."""
        slopes = GP.slope_variance * np.outer(first.mean, second.mean) + first.deviations @ second.deviations.T
        remaining = self._total * self.kernel(first.rows, second.rows) - first.explained @ second.explained.T
        return np.asarray(GP.level_variance + slopes + slope**2 * remaining)

    def variance(self, prior: TransferPrior, slope: float) -> Floats:
        """The diagonal of `covariance(prior, prior, slope)`."""
        slopes = GP.slope_variance * prior.mean**2 + np.square(prior.deviations).sum(axis=1)
        remaining = self._total * self.kernel.variance - np.square(prior.explained).sum(axis=1)
        return np.asarray(GP.level_variance + slopes + slope**2 * remaining)

    def _curvature(self, rows: Floats) -> Floats:
        return np.asarray(4 * rows * (1 - rows) @ self._depths)

    def _curvature_depths(self) -> Floats:
        """For each parameter, the relative depth of the dip that is expected in the middle of its range."""
        kernel, weights = self.kernel, self._factors[0] * self._process.weights
        depths = np.sqrt(kernel.inverse_squared_lengths / kernel.inverse_squared_lengths.sum()) * kernel.ordered
        corners = np.unique(self._rows, axis=0)
        corners = corners[:: -(-len(corners) // GP.max_corners)]
        for column in np.flatnonzero(kernel.ordered):
            low, high = corners.copy(), corners.copy()
            low[:, column], high[:, column] = 0, 1
            effects = (kernel(high, self._rows) - kernel(low, self._rows)) @ weights
            depths[column] += GP.reversal_curvature * (np.abs(effects).mean() - abs(effects.mean()))
        return np.asarray(depths)
