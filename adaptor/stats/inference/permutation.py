"""The permutation test, for samples on which a t-test does not hold its level: rare events, skewed data, few values."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.stats.dependence import skewness
from adaptor.stats.inference.comparison import Comparison

SMALL_ARM = 15
MAX_SKEWNESS = 0.03
MAX_EXCESS_KURTOSIS = 0.05
"""Both are of the difference of the means. Within them, a t-test at 5% errs by at most a few tenths of a point."""
MAX_EXACT_ARRANGEMENTS = 20_000
RESAMPLES = 4000
MAX_RESAMPLES = 200_000
ENOUGH_EXCEEDANCES = 400


def with_permutation_test(
    comparison: Comparison, values: Floats, candidate: Mask, clusterings: Iterable[Integers], sign: int, alpha: float
) -> Comparison:
    """Returns the comparison with the larger of its own p-value and the permutation test's.

    The events are permuted, and so are the clusters of each clustering that keeps every cluster in one arm.
    """
    if comparison.p is None or comparison.p >= 0.5:
        return comparison
    loss = sign * (values - values.mean())
    results = [_test(loss, candidate, alpha)]
    for clusters in clusterings:
        sizes, in_candidate = np.bincount(clusters), np.bincount(clusters, candidate)
        if len(sizes) < len(values) and ((in_candidate == 0) | (in_candidate == sizes)).all():
            totals = np.bincount(clusters, loss).astype(np.float64)
            results.append(_test(totals[sizes > 0], in_candidate[sizes > 0] > 0, alpha))
    p, test = max(filter(None, results), default=(0.0, ""))
    if p <= comparison.p * (1 + 1e-6):
        return comparison
    two_values = len(np.unique(values)) == 2
    interval = _rate_interval(values, candidate, alpha) if two_values and test == "fisher" else comparison.interval
    # An interval is reported only if it agrees with the test on whether zero is ruled out.
    agrees = interval is not None and (max(sign * end for end in interval) < 0) == (p <= alpha)
    return replace(comparison, test=test, p=p, interval=interval if agrees else None, t=None)


def _test(loss: Floats, candidate: Mask, alpha: float) -> tuple[float, str] | None:
    """The p-value of "the candidate's loss is lower" and the test's name, or None if it has no objection."""
    low, high = loss.min(), loss.max()
    if low == high:
        return None
    if ((loss == low) | (loss == high)).all():
        from scipy.stats import hypergeom

        hits = loss == high
        return float(hypergeom.cdf(hits[candidate].sum(), len(loss), hits.sum(), candidate.sum())), "fisher"
    centred = (loss - loss.mean()) / (high - low)
    if _is_nearly_normal(centred, int(candidate.sum())):
        return None
    # The sums of the two arms mirror each other, so the smaller arm is the one that is drawn.
    scores, arm = (centred, candidate) if 2 * candidate.sum() <= len(loss) else (-centred, ~candidate)
    as_extreme, arrangements = _count_as_extreme(scores, int(arm.sum()), float(scores[arm].sum()), alpha)
    # Past every other arrangement, the permutation test can only say that p is at most its own resolution.
    if as_extreme == 1 and 1 / arrangements <= alpha:
        return None
    return as_extreme / arrangements, "permutation"


def _is_nearly_normal(centred: Floats, size: int) -> bool:
    total, smaller = len(centred), min(size, len(centred) - size)
    if smaller < SMALL_ARM:
        return False
    skew = skewness(centred) * (total - 2 * size) / math.sqrt(total * size * (total - size))
    kurtosis = (float(np.mean(centred**4) / np.mean(centred**2) ** 2) - 3) / smaller
    return abs(skew) <= MAX_SKEWNESS and kurtosis <= MAX_EXCESS_KURTOSIS


def _count_as_extreme(scores: Floats, size: int, observed: float, alpha: float) -> tuple[int, int]:
    """How many arrangements sum to at most `observed`, and of how many. Both counts include the observed one."""
    bound = observed + 1e-9
    if size < SMALL_ARM and (arrangements := math.comb(len(scores), size)) <= MAX_EXACT_ARRANGEMENTS:
        sums = scores[np.array(list(combinations(range(len(scores)), size)))].sum(axis=1)
        return int((sums <= bound).sum()), arrangements
    # The seed is fixed, so that the same data always give the same verdict.
    random, most = np.random.default_rng(0), min(max(RESAMPLES, math.ceil(20 / alpha)), MAX_RESAMPLES)
    as_extreme = drawn = 1
    while drawn < most and as_extreme < ENOUGH_EXCEEDANCES:
        as_extreme += bool(scores[random.choice(len(scores), size, replace=False, shuffle=False)].sum() <= bound)
        drawn += 1
    return as_extreme, drawn


def _rate_interval(values: Floats, candidate: Mask, alpha: float) -> tuple[float, float]:
    """Newcombe's interval, for a metric with two values, in the metric's unit."""
    from statsmodels.stats.proportion import confint_proportions_2indep

    hits, span = values == values.max(), float(np.ptp(values))
    counts = hits[candidate].sum(), candidate.sum(), hits[~candidate].sum(), (~candidate).sum()
    low, high = confint_proportions_2indep(*map(int, counts), method="newcomb", alpha=2 * alpha)
    return float(low) * span, float(high) * span
