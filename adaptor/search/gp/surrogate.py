"""The two models of the objective: `Surrogate` guides a search, and `Kriging` predicts from any number of trials.

Both get their posterior from `GaussianProcess`. They differ in their prior, and in the points that they condition on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.gp.fit import Fit, GaussianProcess, Posterior, fit
from adaptor.search.gp.kernel import Kernel, same_position
from adaptor.search.gp.settings import GP
from adaptor.search.gp.transfer import TransferModel, TransferPrior
from adaptor.search.space import Space
from adaptor.search.training_data import KnowledgeData, TrainingData
from adaptor.stats.blas_threads import one_thread


class Surrogate:
    """A Gaussian process that is conditioned first on the knowledge and then on the trials, each with its own noise."""

    def __init__(
        self,
        space: Space,
        data: TrainingData,
        knowledge: KnowledgeData | None = None,
        prior_mean: float | None = None,
        first_regret: float = 0.0,
        smooth: bool = False,
        repeats: Floats | float = 1.0,
    ) -> None:
        """Fits the model to `data`.

        `prior_mean` is the value to expect far from all points if there is no knowledge; by default the data's mean.
        `first_regret` is how much worse than the baseline the knowledge's first choice proved.
        `smooth` leaves out the kernel's fine terms, and treats the whole nugget as noise.
        `repeats` is the number of trials that are pooled in each row.
        """
        self._ordered, self._data, self._repeats = space.ordered, data, repeats
        self._persistence = 0.0 if smooth else GP.nugget_persistence
        self._fine = () if smooth else tuple(i for i, axis in enumerate(space.axes) if axis.size <= GP.max_fine_values)
        self._transfer = TransferModel(knowledge, space.ordered) if knowledge and knowledge.is_informative else None
        self._observed, spread = self._prior_at(data.rows), data.spread(prior_mean)
        self.scale = self._transfer.scale if self._transfer else spread or 1.0
        """The standard deviation by which the values are standardised."""
        slopes = GP.misled_slopes if first_regret > GP.max_first_regret * self.scale else GP.trusted_slopes
        fits = [
            (math.log(probability), slope, *self._fit_for(slope, spread / self.scale, prior_mean))
            for slope, probability in (slopes if self._transfer else [(0.0, 1.0)])
        ]
        _, self._slope, self._level, self._fit = max(fits, key=lambda each: each[3].log_posterior + each[0])
        median_noise = float(np.median(data.noise)) if len(data.noise) else 0.0
        self.noise = median_noise + (1 - self._persistence) * self._fit.nugget * self.scale**2
        """The expected noise variance of the next trial's result."""

    def posterior(self, rows: Floats, anchors: int = 0) -> Posterior:
        """The posterior at these positions, in the data's units. The first `anchors` of them are the anchors."""
        prior, kernel, nugget = self._prior_at(rows), self._fit.kernel, self._persistence * self._fit.nugget
        others = TransferPrior(*(np.concatenate([a, b[:anchors]]) for a, b in zip(self._observed, prior, strict=True)))
        covariance = kernel(rows, others.rows) + self._fixed_covariance(prior, others, self._slope)
        covariance += nugget * same_position(rows, others.rows)
        fixed = self._transfer.variance(prior, self._slope) if self._transfer else GP.cold_level_variance
        mean, variance, covariance = self._fit.process.posterior(covariance, kernel.variance + nugget + fixed)
        mean = self._level + self._slope * prior.mean + mean
        return Posterior(self.scale * mean, self.scale**2 * np.maximum(variance, 1e-12), self.scale**2 * covariance)

    def _fit_for(self, slope: float, spread: float, prior_mean: float | None) -> tuple[float, Fit]:
        """The constant mean, and the fit to the residuals that remain if the knowledge holds with this slope."""
        variance = GP.residual_variance if slope else (0.5 + spread**2) / 1.5
        kernel = Kernel.prior(self._ordered, variance if self._transfer else 1.0, self._fine)
        if self._transfer and slope:
            geometric_mean = np.sqrt(kernel.inverse_squared_lengths * self._transfer.kernel.inverse_squared_lengths)
            kernel = replace(kernel, inverse_squared_lengths=geometric_mean)
        values = self._data.values / self.scale - slope * self._observed.mean
        if not len(values):
            return 0.0, Fit(kernel, GaussianProcess(np.zeros((0, 0)), values, values))
        level = float(values.mean()) if self._transfer or prior_mean is None else prior_mean / self.scale
        fixed = self._fixed_covariance(self._observed, self._observed, slope)
        residuals = self._data.scaled(self.scale, values - level)
        return level, fit(kernel, residuals, fixed, persistence=self._persistence, repeats=self._repeats)

    def _prior_at(self, rows: Floats) -> TransferPrior:
        empty = np.zeros((len(rows), 0))
        return self._transfer.at(rows) if self._transfer else TransferPrior(rows, np.zeros(len(rows)), empty, empty)

    def _fixed_covariance(self, first: TransferPrior, second: TransferPrior, slope: float) -> Floats | float:
        """The prior covariance that has no hyperparameters to fit: that of the constant mean, and of the knowledge."""
        return self._transfer.covariance(first, second, slope) if self._transfer else GP.cold_level_variance


class Kriging:
    """Ordinary kriging: a `Surface` with an unknown constant mean. On many points it uses local processes."""

    def __init__(self, space: Space, data: TrainingData) -> None:
        self._space, self._has_noise, count = space, data.has_noise, len(data.values)
        data = replace(data, noise=np.nan_to_num(data.noise))
        self._mean, self._scale = float(data.values.mean()), data.spread()
        self._data = data.scaled(self._scale or 1, (data.values - self._mean) / (self._scale or 1))
        order = np.random.default_rng(0).permutation(count)
        with one_thread():
            found = fit(Kernel.prior(space.ordered), self._data[order[: GP.max_fit_points]], GP.kriging_level_variance)
        self._kernel, self._nugget = found.kernel, found.nugget
        self._inverse_lengths = np.sqrt(found.kernel.inverse_squared_lengths)
        centres = order[: 1 if count <= GP.max_local_points else count // GP.points_per_centre]
        self._centres = data.rows[centres] * self._inverse_lengths
        self._local: dict[int, tuple[Floats, GaussianProcess]] = {}

    def predict(self, configurations: Sequence[Configuration]) -> tuple[Floats, Floats]:
        rows = self._space.positions(configurations)
        mean, variance = np.empty((2, len(rows)))
        centres = KDTree(self._centres).query(rows * self._inverse_lengths)[1]
        with one_thread():
            for centre in np.unique(centres).tolist():
                members = np.flatnonzero(centres == centre)
                for batch in np.array_split(members, 1 + len(members) // GP.batch_size):
                    mean[batch], variance[batch] = self._predict_locally(rows[batch], *self._local_process(centre))
        return self._mean + self._scale * mean, self._scale * np.sqrt(variance)

    def _predict_locally(self, rows: Floats, observed: Floats, process: GaussianProcess) -> tuple[Floats, Floats]:
        tree = KDTree(observed * self._inverse_lengths)
        distances, near = tree.query(rows * self._inverse_lengths, k=min(GP.calibration_points, len(observed)))
        covariance = self._kernel(rows, observed) + GP.kriging_level_variance
        # If the noise was measured, the nugget is a property of the system, and repeats at a measured configuration.
        repeats = np.flatnonzero((distances[:, 0] == 0) & self._has_noise)
        covariance[repeats, near[repeats, 0]] += self._nugget
        posterior = process.posterior(covariance, self._kernel.variance + GP.kriging_level_variance + self._nugget)
        # A stationary kernel cannot fit both flat and steep regions, so the standardised leave-one-out errors of the
        # nearest points rescale its variance.
        squared_errors = np.square(process.weights) / process.precision.diagonal()
        calibration = (1 + squared_errors[near].sum(axis=1)) / (1 + near.shape[1])
        calibration[repeats] = 1
        inflation = 1 + GP.variance_inflation * (rows.shape[1] + 3) / len(observed)
        return posterior.mean, np.maximum(posterior.variance, 0) * calibration * inflation

    def _local_process(self, centre: int) -> tuple[Floats, GaussianProcess]:
        """The positions of the points around a centre, and the process that is conditioned on them."""
        if centre not in self._local:
            squares = np.square(self._data.rows * self._inverse_lengths - self._centres[centre]).sum(axis=1)
            data = self._data[squares.argsort()[: GP.max_local_points]]
            covariance = self._kernel(data.rows, data.rows) + GP.kriging_level_variance
            self._local[centre] = data.rows, GaussianProcess(covariance, data.values, self._nugget + data.noise)
        return self._local[centre]
