"""A Gaussian process's kernel, and its most probable settings for some measurements."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from adaptor.core.arrays import Floats

LENGTH = 0.5
"""The length scale to expect, over the root of the number of parameters."""
MAIN_LENGTH = 0.6
"""That of a main effect."""
FINE_LENGTH = 0.12
"""That of its fine part, by which a value can be good though its neighbours are not."""
FINE_SHARE = 0.5
APART = 0.5
"""The squared distance between two names, or the two values of a switch. A number's ends are 1 apart."""
RELEVANCE_SPREAD = 1.5
MAIN_SHARE = 0.7
ROUGHNESS = 0.01
MOST_ITERATIONS = 25
JITTER = 1e-8


@dataclass(frozen=True, slots=True)
class Kernel:
    """Main effects, which a few trials can learn, plus a Matérn kernel over all parameters for their interplay."""

    ordered: tuple[bool, ...]
    relevance: Floats
    """Each parameter's inverse squared length scale. It also sets the size of its main effect."""
    joint: float
    main: float
    fine: tuple[int, ...] = ()
    """The columns whose main effects have a fine part."""

    @classmethod
    def expected(cls, ordered: tuple[bool, ...], variance: float = 1.0, fine: tuple[int, ...] = ()) -> Kernel:
        relevance = np.ones(len(ordered)) / (LENGTH**2 * max(len(ordered), 1))
        return cls(ordered, relevance, variance * (1 - MAIN_SHARE), variance * MAIN_SHARE, fine)

    @property
    def variance(self) -> float:
        return self.joint + self.main

    def __call__(self, first: Floats, second: Floats) -> Floats:
        distance, main = np.zeros((2, len(first), len(second)))
        for column, (ordered, relevance) in enumerate(zip(self.ordered, self.relevance, strict=True)):
            values, places = np.unique(first[:, column], return_inverse=True)
            gaps = _gaps(values, second[:, column], ordered)
            distance += (relevance * gaps)[places]
            main += (relevance / self.relevance.sum() * self.of_main(column, gaps))[places]
        return self.joint * _matern(distance) + self.main * main

    def of_main(self, column: int, gaps: Floats) -> Floats:
        smooth = _matern(gaps / MAIN_LENGTH**2)
        return smooth + FINE_SHARE * (_matern(gaps / FINE_LENGTH**2) - smooth) if column in self.fine else smooth


@dataclass(frozen=True, slots=True)
class Fit:
    kernel: Kernel
    own: float
    """The variance of each situation's own part, relative to the shared part."""
    roughness: float
    """The variance that neither the kernel nor the known noise explains."""
    whitener: Floats
    """The inverse of the covariance's Cholesky factor."""
    weights: Floats
    evidence: float
    """The log of the data's probability, less the penalty for leaving the priors."""


def fit(
    expected: Kernel,
    rows: Floats,
    values: Floats,
    noise: Floats,
    fixed: Floats,
    alike: Floats | None = None,
    lasting: float = 0.0,
) -> Fit:
    """`fixed` is covariance that has nothing to fit. `alike` tells how much of their own part two rows share.

    `lasting` is the part of the roughness that two measurements of one position share.
    """
    count, width = rows.shape
    gaps = np.array([_gaps(each, each, ordered) for each, ordered in zip(rows.T, expected.ordered, strict=True)])
    gaps = gaps.reshape(width, count * count)
    mains = np.array([expected.of_main(*each) for each in enumerate(gaps)]).reshape(gaps.shape)
    diagonal = np.diag_indices(count)
    sharing = 0.0 if alike is None else alike.ravel()
    bumps = lasting * coincide(rows, rows) + (1 - lasting) * np.eye(count)
    # A handful of trials cannot settle these alone, so each has a log-normal prior.
    rough = ROUGHNESS * expected.variance
    prior = np.log([*expected.relevance, expected.joint, expected.main, 0.2, rough, 1.0])
    # The spread within a row of knowledge may be that between situations which the study does not name.
    spread = np.array([RELEVANCE_SPREAD] * width + [1.2, 1.2, 1.0, 2.0, 0.1 if alike is None else 1.0])
    best: list[Fit] = []

    def cost(standard: Floats) -> tuple[float, Floats]:
        settings = np.exp(prior + spread * standard)
        relevance, (joint, main, own, roughness, trust) = settings[:width], settings[width:]
        shares, root = relevance / relevance.sum(), np.sqrt(5 * relevance @ gaps)
        decay = np.exp(-root)
        together, apart, factor = joint * (1 + root + root**2 / 3) * decay, main * shares @ mains, 1 + own * sharing
        covariance = ((together + apart) * factor).reshape(count, count) + fixed + roughness * bumps
        covariance[diagonal] += trust * noise + JITTER * covariance[diagonal]
        lower = np.linalg.cholesky(covariance)
        whitener = lapack.dtrtri(lower, lower=1)[0]
        inverse = whitener.T @ whitener
        weights = inverse @ values
        total = float(values @ weights + standard @ standard) / 2 + float(np.log(lower[diagonal]).sum())
        if not best or -total > best[0].evidence:
            kernel = Kernel(expected.ordered, relevance, joint, main, expected.fine)
            best[:] = [Fit(kernel, own, roughness, whitener, weights, -total)]
        slope = (inverse - np.outer(weights, weights)) / 2
        scaled = slope.ravel() * factor
        of_relevance = relevance * (gaps @ (scaled * (1 + root) * decay)) * (-5 / 6 * joint)
        of_relevance += shares * (main * (mains @ scaled) - scaled @ apart)
        of_own = own * (slope.ravel() * sharing) @ (together + apart)
        of_roughness, of_trust = roughness * np.vdot(slope, bumps), trust * slope[diagonal] @ noise
        rest = [scaled @ together, scaled @ apart, of_own, of_roughness, of_trust]
        return total, np.concatenate([of_relevance, rest]) * spread + standard

    options = {"maxiter": MOST_ITERATIONS, "ftol": 1e-4}
    minimize(cost, np.zeros(len(prior)), jac=True, method="L-BFGS-B", bounds=[(-5, 5)] * len(prior), options=options)
    return best[0]


def coincide(first: Floats, second: Floats) -> Floats:
    return np.asarray(cdist(first, second, "sqeuclidean") < 1e-18, dtype=float)


def _gaps(first: Floats, second: Floats, ordered: bool) -> Floats:
    gaps = np.square(first[:, None] - second)
    return np.asarray(gaps if ordered else APART * (gaps > 1e-18))


def _matern(squared: Floats) -> Floats:
    root = math.sqrt(5) * np.sqrt(squared)
    return np.asarray((1 + root + root**2 / 3) * np.exp(-root))
