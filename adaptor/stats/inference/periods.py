"""Comparing two arms within periods of time. Pooled, a share that changes with the level gives Simpson's paradox.

Every function takes its rows in the order of time. `times` does not fall, and is equal for rows of one time stamp.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.stats.dependence import residuals, significant_autocorrelation_time
from adaptor.stats.inference.comparison import Comparison, least_significant, test_estimate
from adaptor.stats.inference.permutation import with_permutation_test

PERIOD_ROWS = 20
MIN_BLOCK_ROWS = 4
BLOCKS = 10
MIN_SWITCHES = 5
CHANGE_LEVEL = 0.01


def overlap(candidate: Mask, times: Floats) -> bool:
    """Whether both arms were recorded over the same time, rather than one after the other."""
    switches = int((candidate[1:] != candidate[:-1]).sum())
    return switches >= min(MIN_SWITCHES, len(candidate) // 4 + 1) or _share_time_stamps(candidate, times)


def share_changes(candidate: Mask) -> bool:
    """Whether the candidate's share of the rows changes over time, by a chi-squared test over blocks of rows."""
    from statsmodels.stats.proportion import proportions_chisquare

    tables = ((np.bincount(block, candidate), np.bincount(block)) for block in _blockings(len(candidate)))
    return any(proportions_chisquare(*table)[1] < CHANGE_LEVEL for table in tables)


def level_changes(values: Floats, candidate: Mask) -> bool:
    """Whether the metric's level changes over time in both arms together, by an F-test over blocks of rows."""
    centred = residuals(values, candidate)
    for block in _blockings(len(values)):
        sizes = np.bincount(block)
        between, df = float((np.bincount(block, centred) ** 2 / sizes).sum()), (len(sizes) - 1, len(block) - len(sizes))
        within = max(float(centred @ centred) - between, 0.0)
        if between and (not within or special.fdtrc(*df, between / df[0] / (within / df[1])) < CHANGE_LEVEL):
            return True
    return False


def periods_of(candidate: Mask, times: Floats) -> Integers:
    """Numbers the rows by period. A period is as short as it can be while it tends to hold both arms."""
    rows, switches = np.arange(len(candidate)), np.append(False, candidate[1:] != candidate[:-1])
    _, starts, stamp, sizes = np.unique(times, return_index=True, return_inverse=True, return_counts=True)
    usual_run = int(np.median(np.diff(np.flatnonzero(switches), prepend=0, append=len(rows))))
    shortest = int(np.clip(len(rows) // BLOCKS, MIN_BLOCK_ROWS, PERIOD_ROWS))
    length = shortest if _share_time_stamps(candidate, times) else max(shortest, 4 * usual_run)
    # Within one stamp, such as a day, the order of the rows tells the time only if the arms alternate there.
    alternates = np.bincount(stamp, switches) >= np.maximum(MIN_SWITCHES, sizes / length)
    block = np.where(alternates[stamp], rows, starts[stamp]) // length
    long = (sizes >= length)[stamp]
    begins = (block[1:] != block[:-1]) | ((stamp[1:] != stamp[:-1]) & (long[1:] | long[:-1]))
    return np.append(0, np.cumsum(begins))


def stratified_test(
    values: Floats, candidate: Mask, periods: Integers, clusterings: Iterable[Integers], sign: int, alpha: float
) -> Comparison:
    """Estimates the difference by least squares with a fixed effect for each period that holds both arms.

    The test is the least significant of those with classical, heteroscedasticity-robust and cluster-robust errors.
    """
    from statsmodels.regression.linear_model import OLS

    periods = _renumbered(periods)
    share = np.bincount(periods, candidate) / np.bincount(periods)
    used = ((share > 0) & (share < 1))[periods]
    if not used.any():
        return Comparison("stratified")
    values, candidate, periods = values[used], candidate[used], _renumbered(periods[used])
    clusterings = [_renumbered(each[used]) for each in clusterings]
    arm, response = (
        each - (np.bincount(periods, each) / np.bincount(periods))[periods] for each in (candidate, values)
    )
    fit, count = OLS(response, arm).fit(), int(periods[-1]) + 1
    difference, df = float(fit.params[0]), len(values) - count - 1
    smaller_arm = int(min(candidate.sum(), (~candidate).sum()))
    if df < 1 or smaller_arm < 2:
        return Comparison("stratified", difference=difference)

    # statsmodels does not know of the periods' means, which were subtracted beforehand.
    absorbed = (len(values) - 1) / df
    # An exact fit leaves the decision to the permutation test.
    classical = max(float(fit.bse[0]) ** 2 * absorbed, (1e-9 * difference) ** 2, 1e-300)
    robust = float(fit.cov_HC1[0, 0]) * absorbed * significant_autocorrelation_time(arm * fit.resid)
    estimates = [(classical, df), (robust, smaller_arm - 1)]
    blocks = [periods * BLOCKS // count] if count >= BLOCKS else []
    for clusters in (*blocks, *clusterings):
        fewest = min(len(np.unique(clusters[side])) for side in (candidate, ~candidate))
        if fewest < 2:
            return Comparison("stratified", difference=difference)
        estimates.append((float(fit.get_robustcov_results("cluster", groups=clusters).cov_params()[0, 0]), fewest - 1))
    tests = [test_estimate("stratified", difference, *each, sign, alpha) for each in estimates if each[0] > 0]
    spread = math.sqrt(float(fit.ssr) / df)
    result = replace(least_significant(tests), cohens_d=difference / spread if spread else None)
    return with_permutation_test(result, response, candidate, clusterings, sign, alpha)


def matched_rows(candidate: Mask, periods: Integers) -> tuple[Integers, Integers]:
    """The places of equally many rows of the control and of the candidate from each period, evenly spread in it."""
    matched: tuple[list[int], list[int]] = [], []
    for rows in np.split(np.arange(len(periods)), np.flatnonzero(np.diff(periods)) + 1):
        arms = rows[~candidate[rows]], rows[candidate[rows]]
        count = min(map(len, arms))
        for places, own in zip(matched, arms, strict=True):
            places += own[(2 * np.arange(count) + 1) * len(own) // max(2 * count, 1)].tolist()
    return np.array(matched[0], dtype=np.int64), np.array(matched[1], dtype=np.int64)


def _share_time_stamps(candidate: Mask, times: Floats) -> bool:
    """Whether at least half of the smaller arm's rows have a time stamp that the other arm has too."""
    smaller, larger = sorted((times[candidate], times[~candidate]), key=len)
    return bool(len(smaller) and np.isin(smaller, larger).mean() >= 0.5)


def _blockings(rows: int) -> list[Integers]:
    counts = (2, 4, BLOCKS, 4 * BLOCKS)
    return [np.arange(rows) * blocks // rows for blocks in counts if MIN_BLOCK_ROWS * blocks <= rows]


def _renumbered(labels: Integers) -> Integers:
    return np.unique(labels, return_inverse=True)[1]
