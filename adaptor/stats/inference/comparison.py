"""One-tailed comparisons of a candidate with a baseline."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from adaptor.core.arrays import Floats, Mask
from adaptor.stats.running import Summaries
from adaptor.stats.summary import Summary


@dataclass(frozen=True, slots=True)
class TStatistic:
    value: float
    """Below zero where the candidate is better."""
    df: float
    alpha: float


@dataclass(frozen=True, slots=True)
class Comparison:
    """A figure that the data leave undefined is None."""

    test: str
    p: float | None = None
    difference: float | None = None
    """Candidate minus baseline."""
    interval: tuple[float, float] | None = None
    """Two-sided at 1 - 2 alpha, so that it leaves out zero just when the one-tailed t-test is significant."""
    cohens_d: float | None = None
    t: TStatistic | None = None

    @property
    def power(self) -> float | None:
        """The t-test's, at the observed difference."""
        if self.t is None:
            return None
        from statsmodels.stats.power import ttest_power

        power = float(ttest_power(self.t.value, 1, self.t.alpha, self.t.df, alternative="smaller"))
        # The noncentral t distribution cannot be evaluated far out in its tails.
        return float(self.t.value < 0) if math.isnan(power) else power


@dataclass(frozen=True, slots=True)
class Contrast:
    """Candidate minus control, and the variance of that estimate where the data give one."""

    difference: float
    variance: float | None


def t_test(baseline: Summary, candidate: Summary, sign: int, alpha: float, pooled: bool = False) -> Comparison:
    """Tests whether `sign * difference` is below zero: `sign` is 1 where lower is better, else -1."""
    test = "pooled" if pooled else "welch"
    if not (baseline.count and candidate.count):
        return Comparison(test)
    difference = candidate.mean - baseline.mean
    if baseline.variance is None or candidate.variance is None:
        return Comparison(test, difference=difference)
    df: float = baseline.count + candidate.count - 2
    within = (baseline.squares + candidate.squares) / df
    if within == 0:
        if math.isclose(candidate.mean, baseline.mean, rel_tol=1e-12):
            return Comparison(test, None, difference, (difference, difference))
        # With no variance t is undefined. The permutation test is exact: one arrangement is as extreme as this one.
        p = 1.0 if sign * difference > 0 else 1 / float(special.comb(df + 2, candidate.count))
        return Comparison(test, p, difference, (difference, difference) if p <= alpha or p == 1 else None)
    estimate = (pooled_variance if pooled else welch_variance)(Summaries.of(baseline), Summaries.of(candidate))
    variance, df = (float(each[0]) for each in estimate)
    comparison = test_estimate(test, difference, variance, df, sign, alpha)
    return replace(comparison, cohens_d=difference / math.sqrt(within))


def welch_variance(first: Summaries, second: Summaries) -> tuple[Floats, Floats]:
    """The variance of the difference of two means at each look, and its Welch-Satterthwaite degrees of freedom."""
    one, other = first.variance_of_mean, second.variance_of_mean
    with np.errstate(divide="ignore", invalid="ignore"):
        share = one / (one + other)
        df = 1 / (share**2 / (first.count - 1) + (1 - share) ** 2 / (second.count - 1))
    return one + other, np.nan_to_num(df, nan=1.0)


def pooled_variance(first: Summaries, second: Summaries) -> tuple[Floats, Floats]:
    """The same for arms with equal variances."""
    df = np.maximum(first.count + second.count - 2.0, 1.0)
    weight = 1 / np.maximum(first.count, 1) + 1 / np.maximum(second.count, 1)
    return (first.squares + second.squares) / df * weight, df


def test_estimate(test: str, difference: float, variance: float, df: float, sign: int, alpha: float) -> Comparison:
    error = math.sqrt(variance)
    t = sign * difference / error
    critical = float(special.stdtrit(df, 1 - alpha))
    interval = (difference - critical * error, difference + critical * error)
    return Comparison(test, float(special.stdtr(df, t)), difference, interval, t=TStatistic(t, df, alpha))


def least_significant(tests: Iterable[Comparison]) -> Comparison:
    """Of several tests of one difference, the one whose p-value is nearest to a half."""
    return min(tests, key=lambda test: (abs((test.p or 0.0) - 0.5), -(test.p or 0.0)))


def mann_whitney(baseline: ArrayLike, candidate: ArrayLike, sign: int, alpha: float) -> Comparison:
    """The rank test's p, beside Welch's figures for the means."""
    from scipy.stats import mannwhitneyu

    means = replace(t_test(Summary.of(baseline), Summary.of(candidate), sign, alpha), test="mannwhitney")
    if means.p is None:
        return means
    ranks = mannwhitneyu(candidate, baseline, alternative="less" if sign > 0 else "greater")
    return replace(means, p=float(ranks.pvalue))


def contrast(strata: Iterable[tuple[Summary, Summary]]) -> Contrast | None:
    """Compares each (control, candidate) pair on its own, so that drift between the pairs cancels."""
    pairs = [(control, candidate) for control, candidate in strata if control.count and candidate.count]
    if not pairs:
        return None
    weights = [1 / (1 / control.count + 1 / candidate.count) for control, candidate in pairs]
    gaps = [candidate.mean - control.mean for control, candidate in pairs]
    difference = sum(weight * gap for weight, gap in zip(weights, gaps, strict=True)) / sum(weights)
    df = sum(control.count + candidate.count - 2 for control, candidate in pairs)
    squares = sum(control.squares + candidate.squares for control, candidate in pairs)
    return Contrast(difference, squares / df / sum(weights) if df else None)


def classical_test(name: str, values: Floats, candidate: Mask, sign: int, alpha: float) -> Comparison:
    """Runs the test "mannwhitney", "pooled" or "welch". Each of them assumes independent values."""
    if name == "mannwhitney":
        return mann_whitney(values[~candidate], values[candidate], sign, alpha)
    return t_test(Summary.of(values[~candidate]), Summary.of(values[candidate]), sign, alpha, name == "pooled")
