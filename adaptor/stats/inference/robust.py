"""A t-test that holds its level on events that are not independent."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.stats.dependence import clustered_variance, user_clusters
from adaptor.stats.inference.comparison import Comparison, least_significant, t_test, test_estimate
from adaptor.stats.repeats import reading_clusters
from adaptor.stats.summary import Summary


def clusterings_of(fields: Iterable[Floats], candidate: Mask, users: Integers) -> list[Integers]:
    """Returns the clusterings of dependent events other than by time: by user, and by a field's repeated readings."""
    by_user, by_reading = user_clusters(users), (reading_clusters(values, candidate) for values in fields)
    users_repeat = 1 < by_user.max() + 1 < len(candidate)
    return [by_user] * int(users_repeat) + [each for each in by_reading if each is not None]


def robust_t_test(
    values: Floats, candidate: Mask, groupings: Iterable[Integers], sign: int, alpha: float
) -> Comparison:
    """Returns the least significant of Welch's test, the pooled t-test, and a cluster jackknife for each grouping.

    Welch's test alone is too optimistic for a small arm of a skewed metric that has not shown its tail yet.
    """
    arms = Summary.of(values[~candidate]), Summary.of(values[candidate])
    welch = t_test(*arms, sign, alpha)
    if welch.cohens_d is None or welch.difference is None:
        return welch
    tests = [welch, t_test(*arms, sign, alpha, pooled=True)]
    for clusters in groupings:
        variance, df = clustered_variance(values, candidate, clusters)
        if math.isinf(variance):
            return Comparison("clustered", difference=welch.difference)
        if variance > 0:
            tests.append(test_estimate("clustered", welch.difference, variance, df, sign, alpha))
    return replace(least_significant(tests), cohens_d=welch.cohens_d)
