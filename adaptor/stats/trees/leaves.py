"""Conjugate models of a leaf's points, computed from their count, mean and sum of squared deviations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import betaln, gammaln

from adaptor.core.arrays import Floats


class Moments(NamedTuple):
    size: Floats
    mean: Floats
    squares: Floats

    def adding(self, value: Floats) -> Moments:
        gap = value - self.mean
        size = self.size + 1
        return Moments(size, self.mean + gap / size, self.squares + gap * gap * self.size / size)


class Leaves(Protocol):
    def evidence(self, points: Moments) -> Floats:
        """The log marginal likelihood. The predictive density of one more point is the ratio of two of these."""

    def predict(self, points: Moments) -> tuple[Floats, Floats]:
        """The mean and variance of one more point."""

    def gain(self, points: Moments) -> Floats:
        """By how much one more point is expected to lower the predictive variance throughout the leaf."""


@dataclass(frozen=True, slots=True)
class NormalLeaves:
    """A constant plus normal noise, for standardised values.

    The prior is conjugate and proper, since under the usual 1 / variance a leaf of equal values is infinitely likely.
    """

    weight: float = 0.01
    """The prior mean, zero, counts as this many points."""
    freedom: float = 3.0
    noise: float = 0.01
    """The prior estimate of the variance, with `freedom` degrees of freedom."""

    def evidence(self, points: Moments) -> Floats:
        prior, posterior = self.freedom / 2, (self.freedom + points.size) / 2
        constant = prior * math.log(self.freedom * self.noise) - math.lgamma(prior) + math.log(self.weight) / 2
        spread = posterior * np.log(self._squares(points)) + np.log(self.weight + points.size) / 2
        return np.asarray(constant + gammaln(posterior) - spread - points.size * (math.log(math.pi) / 2))

    def predict(self, points: Moments) -> tuple[Floats, Floats]:
        weight = self.weight + points.size
        return points.mean * points.size / weight, self._variance(points) * (1 + 1 / weight)

    def gain(self, points: Moments) -> Floats:
        weight = self.weight + points.size
        return self._variance(points) / (weight * (weight + 1))

    def _squares(self, points: Moments) -> Floats:
        shrinkage = self.weight * points.size / (self.weight + points.size)
        return self.freedom * self.noise + points.squares + shrinkage * points.mean**2

    def _variance(self, points: Moments) -> Floats:
        return self._squares(points) / (self.freedom + points.size - 2)


@dataclass(frozen=True, slots=True)
class BernoulliLeaves:
    """The probability of a 1, under a beta prior with these pseudo-counts."""

    ones: float = 0.1
    zeros: float = 0.3

    def evidence(self, points: Moments) -> Floats:
        ones = points.size * points.mean
        return np.asarray(betaln(self.ones + ones, self.zeros + points.size - ones) - betaln(self.ones, self.zeros))

    def predict(self, points: Moments) -> tuple[Floats, Floats]:
        probability = (self.ones + points.size * points.mean) / (self.ones + self.zeros + points.size)
        return probability, probability * (1 - probability)

    def gain(self, points: Moments) -> Floats:
        return self.predict(points)[1] / (self.ones + self.zeros + points.size + 1) ** 2
