"""Exact inference in a Gaussian process, and the maximum a posteriori (MAP) estimate of its hyperparameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from adaptor.core.arrays import Floats
from adaptor.search.gp.kernel import Kernel, same_position
from adaptor.search.gp.settings import GP
from adaptor.search.training_data import TrainingData


class Posterior(NamedTuple):
    """The normal distribution of the modelled value at some positions."""

    mean: Floats
    variance: Floats
    covariance: Floats
    """Between each position and each anchor. The anchors are the first few positions."""

    def difference_from(self, anchor: int) -> tuple[Floats, Floats]:
        """The mean and standard deviation of each position's value minus the anchor's."""
        variance = self.variance + self.variance[anchor] - 2 * self.covariance[:, anchor]
        return self.mean - self.mean[anchor], np.sqrt(np.maximum(variance, 1e-12 * self.variance.max()))


class GaussianProcess:
    """A Gaussian process with mean zero, conditioned on noisy observations."""

    def __init__(self, covariance: Floats, values: Floats, noise: Floats) -> None:
        """`covariance` is the prior's, between the observed positions. `noise` is the variance of each value."""
        lower = np.linalg.cholesky(covariance + np.diag(noise + GP.jitter * covariance.diagonal()))
        self.inverse_cholesky = np.asarray(lapack.dtrtri(lower, lower=1)[0] if len(values) else lower)
        self.precision = self.inverse_cholesky.T @ self.inverse_cholesky
        self.weights = self.precision @ values
        self.log_determinant = 2 * float(np.log(lower.diagonal()).sum())

    def posterior(self, covariance: Floats, variance: Floats | float) -> Posterior:
        """The posterior at new positions, given their prior `variance`.

        `covariance` is the prior's too. It has a row for each new position, and a column for each observed position
        and then for each anchor.
        """
        observed, anchors = covariance[:, : len(self.weights)], covariance[:, len(self.weights) :]
        explained = observed @ self.inverse_cholesky.T
        anchors = anchors - explained @ explained[: anchors.shape[1]].T
        return Posterior(observed @ self.weights, variance - np.square(explained).sum(axis=1), anchors)


class Fit(NamedTuple):
    """Hyperparameters, and the process that they give on the training data."""

    kernel: Kernel
    process: GaussianProcess
    situation_variance: float = 0.0
    """The variance that is specific to a situation, relative to the variance that all situations share."""
    nugget: float = 0.0
    """The variance that neither the kernel nor the measured noise explains."""
    log_posterior: float = 0.0
    """The log marginal likelihood plus the log prior of the hyperparameters, up to a constant."""


def fit(
    prior: Kernel,
    data: TrainingData,
    fixed: Floats | float,
    similarity: Floats | None = None,
    persistence: float = 0.0,
    repeats: Floats | float = 1.0,
) -> Fit:
    """Finds the most probable hyperparameters for standardised data.

    `prior` has the kernel's prior medians, and `fixed` is added covariance with nothing to fit. For data from several
    situations, `similarity` is the correlation between the situation-specific parts of each pair of rows.
    `persistence` is the share of the nugget that two measurements of one position have in common. The rest averages
    out over the `repeats`, the measurements that are pooled in each row.
    """
    count, width = data.rows.shape
    # The covariance is symmetric, so each pair of rows is computed once.
    first, second = np.triu_indices(count)
    pair_of, copies = np.zeros((count, count), dtype=np.int64), np.where(first == second, 1.0, 2.0)
    pair_of[first, second] = pair_of[second, first] = np.arange(len(first))
    squares = prior.squares(np.arange(width), data.rows.T[:, first] - data.rows.T[:, second])
    main_effects = prior.main_effects(np.arange(width), squares)
    similar = 0.0 if similarity is None else similarity[first, second]
    nugget_pattern = persistence * same_position(data.rows, data.rows) + (1 - persistence) / repeats * np.eye(count)
    variances = prior.interaction_variance, prior.main_variance, GP.situation_variance, GP.nugget * prior.variance
    log_medians = np.log([*prior.inverse_squared_lengths, *variances, 1.0])
    sds = np.array([*[GP.length_prior_sd] * width, *GP.variance_prior_sds, GP.noise_prior_sds[similarity is not None]])
    best: list[Fit] = []

    def negative_log_posterior(z: Floats) -> tuple[float, Floats]:
        """The value and the gradient. `z` has the log hyperparameters, standardised by their priors."""
        proposed = np.exp(log_medians + sds * z)
        inverse_squares, (interaction, main, situation, nugget, noise_factor) = proposed[:width], proposed[width:]
        shares, root = inverse_squares / inverse_squares.sum(), np.sqrt((5 * inverse_squares) @ squares)
        decay, factor = np.exp(-root), 1 + situation * similar
        joint, additive = interaction * (1 + root + root**2 / 3) * decay, main * shares @ main_effects
        covariance = ((joint + additive) * factor)[pair_of] + fixed + nugget * nugget_pattern
        process = GaussianProcess(covariance, data.values, noise_factor * data.noise)
        total = float(data.values @ process.weights + z @ z + process.log_determinant) / 2
        if not best or -total > best[0].log_posterior:
            kernel = Kernel(prior.ordered, inverse_squares, interaction, main, prior.fine_columns)
            best[:] = [Fit(kernel, process, situation, nugget, -total)]
        # The chain rule, from the derivative by the covariance matrix to those by the log hyperparameters.
        by_matrix = (process.precision - np.outer(process.weights, process.weights)) / 2
        by_pairs = by_matrix[first, second] * copies
        by_kernel = by_pairs * factor
        by_lengths = inverse_squares * (squares @ (by_kernel * (1 + root) * decay)) * (-5 / 6 * interaction)
        by_lengths += shares * (main * (main_effects @ by_kernel) - by_kernel @ additive)
        by_situation = situation * (by_pairs * similar) @ (joint + additive)
        by_noise = nugget * np.vdot(by_matrix, nugget_pattern), noise_factor * by_matrix.diagonal() @ data.noise
        gradient = np.array([*by_lengths, by_kernel @ joint, by_kernel @ additive, by_situation, *by_noise])
        return total, gradient * sds + z

    bounds, options = [(-5, 5)] * len(sds), {"maxiter": GP.max_iterations, "ftol": 1e-4}
    minimize(negative_log_posterior, np.zeros(len(sds)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best[0]
