"""Comparing two arms of a recording, whose design is not known. On independent rows it is Welch's t-test."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.stats.dependence import autocorrelation_time, autocorrelations, clustered_variance, residuals
from adaptor.stats.inference.comparison import Comparison, t_test, test_estimate
from adaptor.stats.inference.periods import (
    level_changes,
    matched_rows,
    overlap,
    periods_of,
    share_changes,
    stratified_test,
)
from adaptor.stats.inference.permutation import with_permutation_test
from adaptor.stats.inference.robust import clusterings_of
from adaptor.stats.inference.two_arms import MeanTest, TwoArms
from adaptor.stats.summary import Summary

BLOCKS = 10
DEPENDENCE_LEVEL = 0.02
"""The significance level at which blocks count as varying more than independent rows would."""


def recorded_t_test(
    values: Floats, candidate: Mask, users: Integers, sign: int, alpha: float, times: Floats | None = None
) -> Comparison:
    """The values are in the order of time. `times` are their time stamps, where the recording has any."""
    times = np.arange(len(values), dtype=np.float64) if times is None else times
    clusterings = clusterings_of([values], candidate, users)
    concurrent = overlap(candidate, times)
    if concurrent and share_changes(candidate):
        return stratified_test(values, candidate, periods_of(candidate, times), clusterings, sign, alpha)
    pooled = _pooled_test(values, candidate, concurrent, clusterings, sign, alpha)
    # A short recording cannot show that its share changes. If its level does, the gain must hold within periods too.
    if concurrent and pooled.p is not None and pooled.p <= alpha and level_changes(values, candidate):
        within = stratified_test(values, candidate, periods_of(candidate, times), clusterings, sign, alpha)
        return within if within.p is None or within.p > pooled.p else pooled
    return pooled


def recorded_comparison(arms: TwoArms, times: Floats, sign: int, alpha: float) -> tuple[Comparison, TwoArms | None]:
    """Compares any statistic. Also returns the rows that the result rests on, or None if no period has both arms."""
    if arms.statistic.is_mean and not arms.log:
        return recorded_t_test(arms.pseudo_values(), arms.candidate, arms.users, sign, alpha, times), arms
    result: tuple[Comparison, TwoArms | None] = Comparison("stratified"), None
    for index, view in enumerate(views_of(arms, times, sign, alpha)):
        comparison = view.compare(sign, alpha) if view else Comparison("stratified")
        if not index or comparison.p is None or comparison.p > (result[0].p or 0.0):
            result = comparison, view.arms if view else None
        if comparison.p is None or comparison.p > alpha:
            break
    return result


@dataclass(frozen=True, slots=True)
class View:
    """Rows of both arms that may be compared as they are, and the test that suits them."""

    arms: TwoArms
    test: MeanTest

    def compare(self, sign: int, alpha: float) -> Comparison:
        return self.arms.compare(self.test, sign, alpha)


def views_of(arms: TwoArms, times: Floats, sign: int, alpha: float) -> Iterator[View | None]:
    """Yields the views in each of which a claim must hold. None stands for matched rows where there are none.

    Pseudo-values cannot just be compared within periods. Each arm's are taken around its own statistic, which depends
    on the arm's mix of periods. So equally many rows of both arms are taken from each period, and the mixes agree.
    """
    concurrent, clusterings = overlap(arms.candidate, times), arms.clusterings()
    if not (concurrent and share_changes(arms.candidate)):

        def pooled(values: Floats, _: Sequence[Integers]) -> Comparison:
            return _pooled_test(values, arms.candidate, concurrent, clusterings, sign, alpha)

        yield View(arms, pooled)
        if not (concurrent and _level_changes(arms)):
            return
    periods, kept = periods_of(arms.candidate, times), np.zeros(len(times), dtype=np.bool_)
    kept[np.concatenate(matched_rows(arms.candidate, periods))] = True
    # Repeated readings are harder to see in fewer rows, so the clusters are those of all rows.
    clusters = [each[kept] for each in clusterings]

    def within(values: Floats, _: Sequence[Integers]) -> Comparison:
        return stratified_test(values, arms.candidate[kept], periods[kept], clusters, sign, alpha)

    yield View(arms[kept], within) if kept.any() else None


def _level_changes(arms: TwoArms) -> bool:
    """A tail has too few rows to show a change that the fields show plainly, and a ratio's large rows mask one."""
    fields = (column for column in arms.statistic.of(arms.observations).columns.values() if column.dtype != object)
    values = arms.pseudo_values()
    signs = np.sign(residuals(values, arms.candidate))
    return any(level_changes(each, arms.candidate) for each in (values, signs, *fields))


def _pooled_test(
    values: Floats, candidate: Mask, concurrent: bool, clusterings: Sequence[Integers], sign: int, alpha: float
) -> Comparison:
    widened = _widened_t_test(values, candidate, concurrent, clusterings, sign, alpha)
    return with_permutation_test(widened, values, candidate, clusterings, sign, alpha)


def _widened_t_test(
    values: Floats, candidate: Mask, concurrent: bool, clusterings: Sequence[Integers], sign: int, alpha: float
) -> Comparison:
    arms = values[~candidate], values[candidate]
    welch = t_test(Summary.of(arms[0]), Summary.of(arms[1]), sign, alpha)
    if welch.cohens_d is None or welch.difference is None:
        return welch
    independent = sum(float(arm.var(ddof=1)) / len(arm) for arm in arms)
    estimates = [_concurrent_variance(values, candidate, independent) if concurrent else _sequential_variance(arms)]
    estimates += [clustered_variance(values, candidate, clusters) for clusters in clusterings]
    variance, df = max((each for each in estimates if each), default=(0.0, 0.0))
    if variance <= independent:
        return welch
    if math.isinf(variance):
        return Comparison("clustered", difference=welch.difference)
    return replace(test_estimate("clustered", welch.difference, variance, df, sign, alpha), cohens_d=welch.cohens_d)


def _concurrent_variance(values: Floats, candidate: Mask, independent: float) -> tuple[float, float] | None:
    def over(blocks: int) -> tuple[float, float]:
        return clustered_variance(values, candidate, np.arange(len(values)) * blocks // len(values))

    dependent = any(_too_large(*over(blocks), independent) for blocks in _scales(len(values)))
    return over(BLOCKS) if dependent else None


def _sequential_variance(arms: tuple[Floats, Floats]) -> tuple[float, float] | None:
    found = [_series_variance(arm) for arm in arms]
    if not any(found):
        return None
    parts = [each or (float(arm.var(ddof=1)) / len(arm), len(arm) - 1.0) for each, arm in zip(found, arms, strict=True)]
    variance = sum(part for part, _ in parts)
    return variance, 1 / sum((part / variance) ** 2 / df for part, df in parts)


def _series_variance(values: Floats) -> tuple[float, float] | None:
    """Returns the variance of the series' mean and its degrees of freedom, or None if the rows look independent."""

    def over(blocks: int) -> tuple[float, float]:
        block = np.arange(len(values)) * blocks // len(values)
        return float((np.bincount(block, centred) / np.bincount(block)).var(ddof=1)) / blocks, blocks - 1.0

    centred = values - values.mean()
    independent = float(centred.var(ddof=1)) / len(values)
    if not independent or not any(_too_large(*over(blocks), independent) for blocks in _scales(len(values))):
        return None
    time, _ = autocorrelation_time(autocorrelations(centred))
    return max(over(BLOCKS), (independent * time, max(len(values) / time / 4, 2.0)))


def _scales(count: int) -> list[int]:
    return [blocks for blocks in (BLOCKS, 4 * BLOCKS, count // 5) if BLOCKS <= blocks <= count // 2]


def _too_large(variance: float, df: float, independent: float) -> bool:
    return bool(special.chdtrc(df, df * variance / independent) < DEPENDENCE_LEVEL)
