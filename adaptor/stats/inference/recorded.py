"""Comparing two arms of a recording, whose design is not known. On independent rows it is Welch's t-test."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.stats.dependence import autocorrelation_time, autocorrelations, clustered_variance
from adaptor.stats.inference.comparison import Comparison, t_test, test_estimate
from adaptor.stats.inference.periods import level_changes, overlap, periods_of, share_changes, stratified_test
from adaptor.stats.inference.permutation import with_permutation_test
from adaptor.stats.inference.robust import clusterings_of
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
    pooled = _widened_t_test(values, candidate, concurrent, clusterings, sign, alpha)
    pooled = with_permutation_test(pooled, values, candidate, clusterings, sign, alpha)
    # A short recording cannot show that its share changes. If its level does, the gain must hold within periods too.
    if concurrent and pooled.p is not None and pooled.p <= alpha and level_changes(values, candidate):
        within = stratified_test(values, candidate, periods_of(candidate, times), clusterings, sign, alpha)
        return within if within.p is None or within.p > pooled.p else pooled
    return pooled


def _widened_t_test(
    values: Floats, candidate: Mask, concurrent: bool, clusterings: list[Integers], sign: int, alpha: float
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
