"""The tests behind a guardrail. Each returns the p-value of "the cost is too high" at many looks at once."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from adaptor.core.arrays import Floats, Integers
from adaptor.stats.inference.comparison import pooled_variance, welch_variance
from adaptor.stats.running import Summaries
from adaptor.stats.summary import Summary

LOOK_EVERY = 10
_NODES = np.linspace(-8, 8, 161)
"""In standard deviations, for an integral over a rate's confidence distribution."""


def _hits(rates: Summaries) -> Integers:
    return np.rint(rates.mean * rates.count).astype(np.int64)


def binomial_tail(hits: Integers, count: Integers, rate: float) -> Floats:
    """The chance of at least this many hits."""
    tail = special.betainc(np.maximum(hits, 1), np.maximum(count - hits + 1, 1), rate)
    return np.where(hits <= 0, 1.0, np.where(hits > count, 0.0, tail))


def rate_over_limit(candidate: Summaries, limit: float) -> Floats:
    """The binomial test. At the effective sample size a count may be fractional, and it is not rounded."""
    hits = np.round(candidate.mean * candidate.count, 6)
    return np.where(hits > 0, special.betainc(np.maximum(hits, 1e-6), candidate.count - hits + 1, limit), 1.0)


def projected_rate_over_limit(candidate: Summaries, limit: float) -> Floats:
    """The published rule: the test on the counts that the next look would see if the rate held."""
    count = candidate.count + LOOK_EVERY
    return binomial_tail(_hits(candidate) * count // candidate.count, count, limit)


def rate_over_baseline(candidate: Summaries, baseline: Summaries) -> Floats:
    """Fisher's exact test."""
    from scipy import stats  # It would be two fifths of every command's start, and few runs come here.

    hits = _hits(candidate)
    everyone = candidate.count + baseline.count
    return np.asarray(stats.hypergeom.sf(hits - 1, everyone, hits + _hits(baseline), candidate.count))


def ratio_p(first: tuple[int, int], second: tuple[int, int], ratio: float) -> float:
    """The p-value of "the first rate is above `ratio` times the second". Each rate is given as its hits and events.

    It melds the two rates' Clopper-Pearson intervals. At the ratio 1 that is Fisher's exact test.
    """
    (hits, count), (other_hits, other_count) = first, second
    if not hits:
        return 1.0
    upper = np.ones(len(_NODES))
    if other_hits < other_count:
        upper = special.betaincinv(other_hits + 1, other_count - other_hits, special.ndtr(_NODES))
    tails = special.betainc(hits, count - hits + 1, np.minimum(ratio * upper, 1.0))
    return float(np.average(tails, weights=np.exp(-(_NODES**2) / 2)))


def mean_over_limit(candidate: Summaries, limit: float) -> Floats:
    return _t_tail(candidate.mean - limit, candidate.variance_of_mean, (candidate.count - 1).astype(np.float64))


def mean_over_baseline(candidate: Summaries, baseline: Summaries) -> Floats:
    """Welch's t-test."""
    return _t_tail(candidate.mean - baseline.mean, *welch_variance(candidate, baseline))


def mean_over_control(candidate: Summaries, control: Summaries) -> Floats:
    """The larger p of Welch's and the pooled t-test, since a few events of a skewed metric may show little variance."""
    pooled = _t_tail(candidate.mean - control.mean, *pooled_variance(candidate, control))
    return np.asarray(np.maximum(pooled, mean_over_baseline(candidate, control)))


def _t_tail(excess: Floats, variance: Floats, df: Floats) -> Floats:
    """Returns NaN where there are too few values. NaN is below no significance level, so it raises no alarm."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(special.stdtr(df, -excess / np.sqrt(variance)))


def rate_bound(sample: Summary, alpha: float) -> float:
    """Clopper and Pearson's upper confidence bound."""
    from statsmodels.stats.proportion import proportion_confint

    if not sample.count:
        return 1.0
    return float(proportion_confint(_fractional_hits(sample), sample.count, 2 * alpha, method="beta")[1])


def events_to_bound(rate: float, alpha: float) -> int:
    """The fewest events with which `rate_bound` is at most this rate. None of them may be a case."""
    return math.ceil(math.log(alpha) / math.log1p(-rate))


def _fractional_hits(sample: Summary) -> float:
    return round(sample.mean * sample.count, 6)


def mean_bound(sample: Summary, alpha: float, skewness: float = 0.0) -> float:
    """Student's upper bound, widened by Hall's transformation where the cost has a long upper tail.

    A sample that has missed the tail has both a low mean and a small spread.
    """
    if sample.variance is None:
        return math.inf
    errors = float(special.stdtrit(sample.count - 1, 1 - alpha))
    if (bend := skewness / 3 / math.sqrt(sample.count)) > 1e-9:
        errors = max(errors, (1 - float(np.cbrt(1 - 3 * bend * (errors + bend / 2)))) / bend)
    return sample.mean + errors * math.sqrt(sample.variance / sample.count)


def excess_bound(candidate: Summary, baseline: Summary, alpha: float, rates: bool) -> float:
    """An upper confidence bound of candidate minus baseline: Newcombe's for rates, else from each arm's own bound."""
    if rates:
        from statsmodels.stats.proportion import confint_proportions_2indep

        counts = _fractional_hits(candidate), candidate.count, _fractional_hits(baseline), baseline.count
        return float(confint_proportions_2indep(*counts, method="newcomb", alpha=2 * alpha)[1])
    margins = (mean_bound(arm, alpha) - arm.mean for arm in (candidate, baseline))
    return candidate.mean - baseline.mean + math.hypot(*margins)
