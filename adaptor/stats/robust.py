"""A t-test that holds its level on events that are not independent."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from adaptor.stats.comparison import Comparison, t_test, test_estimate
from adaptor.stats.dependence import Mask, clustered_variance
from adaptor.stats.running import Floats, Integers
from adaptor.stats.summary import Summary


def cautious_t_test(
    values: Floats, candidate: Mask, groupings: Iterable[Integers], sign: int, alpha: float
) -> Comparison:
    """The least sure of Welch's test, the pooled one, and one for each way of grouping events that hang together.

    Welch's alone trusts a small arm of a skewed metric that has not shown its tail yet.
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
    least_sure = min(tests, key=lambda test: (abs((test.p or 0.0) - 0.5), -(test.p or 0.0)))
    return replace(least_sure, cohens_d=welch.cohens_d)
