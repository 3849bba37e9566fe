"""Which parameters matter: a Bayesian average of Gaussian processes, one for each subset of the parameters.

It is the method of Box and Meyer, "Finding the Active Factors in Fractionated Screening Experiments" (1993), with a
process in place of their linear model. Unlike a p-value, a posterior does not depend on how the trials were chosen.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import null_space

from adaptor.core.arrays import Floats
from adaptor.search.gp.kernel import matern, squared_distances
from adaptor.search.gp.shapley import shapley_covariance, shapley_of_products
from adaptor.search.training_data import TrainingData

LENGTHS = (1.5, 0.6, 0.25)
"""The length scales, as fractions of the range that was tried: from an almost straight effect to a narrow valley."""
INTERACTION = 0.25
"""Each parameter's factor of the kernel varies by this much, so each higher order of interaction is weaker."""
SIGNAL_VARIANCES = np.geomspace(0.1, 300, 8)
"""The variances of a main effect, relative to the variance of the data."""
NOISE_FACTORS = np.geomspace(1, 3**9, 10)
"""Trials may differ by more than their events suggest, through drift or lack of fit."""
MIN_NOISE = 1e-4
"""The least noise, relative to the variance of the data."""
MAX_ENUMERATED = 8
"""With more parameters than this, the subsets are sampled."""
CHAINS, STEPS = 4, 500
MODELS, DRAWS_PER_MODEL = 100, 20

Subset = tuple[bool, ...]


class RelevanceModel:
    def __init__(self, data: TrainingData, ordered: Sequence[bool], random: np.random.Generator) -> None:
        """`data` has at least two rows, and its values or their noise vary. Every column varies."""
        self._rows, self._ordered, self._random = data.rows, ordered, random
        # A factor on measured noise is the less likely the larger it is. Noise that was not measured may have any size.
        self._log_noise_prior = -1.5 * np.log(NOISE_FACTORS) * data.has_noise
        data = replace(data, noise=np.nan_to_num(data.noise, nan=np.nan_to_num(data.noise).max()))
        self._scale = data.spread()
        whitening = 1 / np.sqrt(np.maximum(data.noise / self._scale**2, MIN_NOISE))
        # These contrasts have independent noise of variance 1, and do not depend on the unknown mean.
        self._contrasts = whitening[:, None] * null_space(whitening[None])
        self._values = (data.values - data.values.mean()) / self._scale @ self._contrasts
        self._factors = self._factors_between(data.rows, data.rows)
        self._weights = self._posterior_of_subsets()

    def probabilities(self) -> Floats:
        """For each column, the probability that the value depends on it."""
        return np.asarray(np.clip(np.array(list(self._weights.values())) @ np.array(list(self._weights)), 0, 1))

    def shapley_draws(self, start: Floats, end: Floats) -> Floats:
        """Posterior draws, one row each, of every column's Shapley value in the move from `start` to `end`."""
        ends = np.array([start, end])
        to_rows, between = self._factors_between(ends, self._rows), self._factors_between(ends[:1], ends[1:])
        subsets, draws = list(self._weights), []
        picked = self._random.choice(len(subsets), MODELS, p=list(self._weights.values()))
        for index, count in Counter(picked.tolist()).items():
            columns = np.flatnonzero(subsets[index])
            variances, vectors, log_joint = self._fit(subsets[index])
            settings = self._random.choice(log_joint.size, count, p=_normalised(log_joint).ravel())
            for setting, repeats in Counter(settings.tolist()).items():
                length, signal, noise = np.unravel_index(setting, log_joint.shape)
                draws.append(np.zeros((repeats * DRAWS_PER_MODEL, len(start))))
                if not len(columns):
                    continue
                factors, size = to_rows[length, columns], SIGNAL_VARIANCES[signal] / INTERACTION
                cross = size * shapley_of_products(factors[:, 0], factors[:, 1]) @ self._contrasts @ vectors[length]
                gains = cross / variances[length, signal, noise]
                covariance = size * shapley_covariance(between[length, columns, 0, 0]) - gains @ cross.T
                half = self._random.multivariate_normal(
                    np.zeros(len(columns)), covariance, len(draws[-1]) // 2, check_valid="ignore", method="eigh"
                )
                # Mirrored draws have exactly the posterior's mean.
                draws[-1][:, columns] = gains @ (self._values @ vectors[length]) + np.vstack([half, -half])
        return np.asarray(self._scale * np.vstack(draws) * (start != end))

    def _factors_between(self, first: Floats, second: Floats) -> Floats:
        """The kernel's factors, indexed by length scale, column, row of `first` and row of `second`."""
        squares = np.array([squared_distances(*each) for each in zip(first.T, second.T, self._ordered, strict=True)])
        squares /= np.where(self._ordered, np.ptp(self._rows, axis=0) ** 2, 1)[:, None, None]
        return np.array([1 - INTERACTION * (1 - matern(squares / length**2)) for length in LENGTHS])

    def _fit(self, subset: Subset) -> tuple[Floats, Floats, Floats]:
        """The variances along the kernel's eigenvectors, those vectors, and the log joint density with the data.

        The variances and the density are indexed by length scale, signal variance and noise factor.
        """
        kernels = (self._factors[:, np.flatnonzero(subset)].prod(axis=1) - 1) / INTERACTION
        eigenvalues, vectors = np.linalg.eigh(self._contrasts.T @ kernels @ self._contrasts)
        signal = np.maximum(eigenvalues, 0)[:, None, None] * SIGNAL_VARIANCES[:, None, None]
        variances = signal + NOISE_FACTORS[:, None]
        squares = np.square(self._values @ vectors)[:, None, None]
        log_likelihood = -(np.log(variances) + squares / variances).sum(axis=-1) / 2
        # Every size of subset is equally likely beforehand. This is what corrects for the number of parameters.
        log_prior = self._log_noise_prior - math.log(math.comb(len(subset), sum(subset)))
        return variances, vectors, log_likelihood + log_prior

    def _posterior_of_subsets(self) -> dict[Subset, float]:
        @cache
        def log_evidence(subset: Subset) -> float:
            log_joint = self._fit(subset)[2]
            return float(log_joint.max() + np.log(np.exp(log_joint - log_joint.max()).sum()))

        width, random = self._rows.shape[1], self._random
        if width <= MAX_ENUMERATED:
            subsets = list(product((False, True), repeat=width))
            return dict(zip(subsets, _normalised(np.array(list(map(log_evidence, subsets)))).tolist(), strict=True))
        visits: list[Subset] = []
        for chain in range(CHAINS):
            subset = (chain % 2 == 1,) * width
            for step in range(STEPS):
                # Metropolis: flip one parameter, or two, which lets one take the place of another.
                flipped = random.integers(width, size=1 + step % 2).tolist()
                other = tuple(inside != (column in flipped) for column, inside in enumerate(subset))
                if log_evidence(other) - log_evidence(subset) > -random.exponential():
                    subset = other
                visits += [subset] * (step >= STEPS // 4)
        return {subset: count / len(visits) for subset, count in Counter(visits).items()}


def _normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())
