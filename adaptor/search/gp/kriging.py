"""Ordinary kriging: a Gaussian process about an unknown level, for any number of trials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.gp.kernel import JITTER, Kernel, fit
from adaptor.search.measured import Measured
from adaptor.search.space import Space
from adaptor.stats.blas_threads import one_thread

LEVEL = 10.0
"""The variance of the level, in units of the values' own: so wide that the values alone decide it."""
FITTED = 250
"""The kernel's settings come from at most this many points."""
PATCH = 500
"""Of more points than this, a prediction uses only so many around it."""
PATCH_CORE = 150
NEIGHBOURS = 6
DOUBT = 2.0
"""Settings that were fitted to n points understate the variance. It is widened by this many parts in n, a setting."""
BATCH = 2000


@dataclass(frozen=True, slots=True)
class _Patch:
    rows: Floats
    whitener: Floats
    weights: Floats
    surprises: Floats
    """Each point's squared error when it is left out, over the variance that the process expected of it."""
    tree: KDTree


class Kriging:
    def __init__(self, space: Space, measured: Measured) -> None:
        self._space, self._rows = space, measured.rows
        count, self._noise_is_known = len(measured.values), measured.noise is not None
        noise = np.zeros(count) if measured.noise is None else measured.noise
        self._centre = float(measured.values.mean())
        self._scale = float(np.sqrt(measured.values.var() + noise.mean()))
        self._values = (measured.values - self._centre) / (self._scale or 1)
        self._noise = noise / (self._scale or 1) ** 2
        order = np.random.default_rng(0).permutation(count)
        some = order[:FITTED]
        level = np.full((len(some), len(some)), LEVEL)
        with one_thread():
            found = fit(Kernel.expected(space.ordered), self._rows[some], self._values[some], self._noise[some], level)
        self._kernel, self._roughness = found.kernel, found.roughness
        self._stretch = np.sqrt(found.kernel.relevance)
        self._centres = self._rows[order[: 1 if count <= PATCH else count // PATCH_CORE]] * self._stretch
        self._patches: dict[int, _Patch] = {}

    def predict(self, configurations: Sequence[Configuration]) -> tuple[Floats, Floats]:
        rows = self._space.positions(configurations)
        mean, variance = np.empty((2, len(rows)))
        homes = KDTree(self._centres).query(rows * self._stretch)[1]
        with one_thread():
            for home in np.unique(homes).tolist():
                places = np.flatnonzero(homes == home)
                for these in np.array_split(places, 1 + len(places) // BATCH):
                    mean[these], variance[these] = self._within(self._patch(home), rows[these])
        return self._centre + self._scale * mean, self._scale * np.sqrt(variance)

    def _within(self, patch: _Patch, rows: Floats) -> tuple[Floats, Floats]:
        distances, near = patch.tree.query(rows * self._stretch, k=min(NEIGHBOURS, len(patch.rows)))
        prior = self._kernel(rows, patch.rows) + LEVEL
        if self._noise_is_known:
            # Then the roughness is the system's own, and a configuration that was measured keeps its share of it.
            same = np.flatnonzero(distances[:, 0] == 0)
            prior[same, near[same, 0]] += self._roughness
        variance = self._kernel.variance + LEVEL + self._roughness - np.square(prior @ patch.whitener.T).sum(axis=1)
        # One kernel fits neither a plain nor a cliff, so the errors of the points nearby correct its variance.
        correction = (1 + patch.surprises[near].sum(axis=1)) / (1 + near.shape[1])
        if self._noise_is_known:
            correction[same] = 1
        doubt = 1 + DOUBT * (len(self._stretch) + 3) / len(patch.rows)
        return prior @ patch.weights, np.maximum(variance, 0) * correction * doubt

    def _patch(self, home: int) -> _Patch:
        if home not in self._patches:
            these = np.square(self._rows * self._stretch - self._centres[home]).sum(axis=1).argsort()[:PATCH]
            rows = self._rows[these]
            covariance = self._kernel(rows, rows) + LEVEL
            covariance += np.diag(self._roughness + self._noise[these] + JITTER * covariance.diagonal())
            whitener = lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0]
            weights = whitener.T @ (whitener @ self._values[these])
            surprises = np.square(weights) / np.square(whitener).sum(axis=0)
            self._patches[home] = _Patch(rows, whitener, weights, surprises, KDTree(rows * self._stretch))
        return self._patches[home]
