"""Tests against a relative margin: that a candidate is within it (non-inferiority), or that it is beyond it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Integers
from adaptor.stats.dependence import clustered_variance, user_clusters
from adaptor.stats.inference.comparison import Comparison
from adaptor.stats.inference.guardrails import events_to_bound, rate_bound
from adaptor.stats.inference.robust import robust_t_test
from adaptor.stats.inference.two_arms import MeanTest, TwoArms
from adaptor.stats.summary import Summary

NEGLIGIBLE_RATE = 0.01
"""No ratio to a control without cases can be bounded. A candidate without any passes on a rate shown below this."""
MAX_DESIGN_EFFECT, MIN_DF = 1.25, 15
"""Within these, events count as independent at an interim look, whose level has room to spare."""


@dataclass(frozen=True, slots=True)
class NonInferiority:
    """`objection` is None only if the candidate was shown to be within the margin. Both texts are clauses."""

    objection: str | None
    warning: str | None = None
    needs_events: bool = False
    """Whether more events could remove the objection."""


def non_inferiority(
    arms: TwoArms,
    worse_by: float,
    sign: int,
    alpha: float,
    test: MeanTest,
    *,
    is_rate: bool,
    label: str,
    show: Callable[[float], str],
    is_direction_known: bool = True,
) -> NonInferiority:
    """Tests whether the candidate's mean or percentile is worse than the control's by less than this fraction.

    `sign` is 1 where lower is better, else -1, and `test` must use that sign and alpha. `label` and `show` are the
    guardrail's.
    """
    if shortage := arms.shortage:
        return NonInferiority(f"its guardrail on the {label} cannot be tested: {shortage}")
    control, candidate = arms.estimates()
    own, margin = arms.pseudo_values()[arms.candidate], f"{100 * worse_by:.4g}%"
    ties = _ties(arms, worse_by, sign, alpha, label, show)
    if ties.objection:
        return ties
    if _p_value(arms, worse_by, sign, sign, alpha, (test, test), is_rate) <= alpha:
        if is_direction_known or candidate >= control - worse_by * abs(control):
            return ties
        fell = f"the {label} fell from {show(control)} to {show(candidate)}, and lower was taken to be better"
        return NonInferiority(None, f'{fell}. If it is not, give the guardrail goal = "maximize"')
    if sign < 0 and control == 0 <= candidate:
        return NonInferiority(None, f"the baseline's {label} was 0, so no candidate could be worse by a fraction of it")
    if sign > 0 and control >= 0 and len(own) > 1 and not own.any():
        users = int(user_clusters(arms.users[arms.candidate]).max()) + 1
        bound = rate_bound(Summary(users, 0.0, 0.0), alpha) if is_rate else 0.0
        zero = f"the {label} was 0, and the baseline's {show(control)}, so their ratio cannot be tested"
        if bound <= NEGLIGIBLE_RATE:
            return NonInferiority(None, f"{zero}. The rate is below {show(bound)}" if is_rate else zero)
        fewest = events_to_bound(NEGLIGIBLE_RATE, alpha)
        takes = f"It takes {fewest} independent events to show a rate below {NEGLIGIBLE_RATE:.0%} instead"
        return NonInferiority(f"{zero}. {takes}", needs_events=True)
    measured = f"the {label} was {show(candidate)} against the baseline's {show(control)}"
    if sign * (candidate - control) > worse_by * abs(control):
        return NonInferiority(f"{measured}, which is more than {margin} worse")
    too_few = f"{len(own):,} events are too few to show that it is at most {margin} worse"
    return NonInferiority(f"{measured}, and {too_few}", needs_events=True)


def exceeds_margin(arms: TwoArms, worse_by: float, sign: int, level: float, blocks: Integers, *, is_rate: bool) -> bool:
    """Whether the candidate of a randomised trial is significantly worse by more than this fraction.

    `blocks` numbers each event's block of time. There is no permutation test, which would be slow at a small level.
    """

    def test(values: Floats, clusterings: Sequence[Integers]) -> Comparison:
        return robust_t_test(values, arms.candidate, [blocks, *clusterings], -sign, level)

    def indicator_test(values: Floats, clusterings: Sequence[Integers]) -> Comparison:
        """A t-test is far slower than the exact test to see rare events, so it is only used on dependent ones."""
        independent = sum(float(values[own].var()) / int(own.sum()) for own in (arms.candidate, ~arms.candidate))
        estimates = (clustered_variance(values, arms.candidate, each) for each in (blocks, *clusterings))
        if any(variance > MAX_DESIGN_EFFECT * independent or df < MIN_DF for variance, df in estimates):
            return test(values, clusterings)
        return Comparison("fisher", p=0.0)

    return _p_value(arms, worse_by, sign, -sign, level, (test, indicator_test), is_rate) <= level


def _ties(
    arms: TwoArms, worse_by: float, sign: int, alpha: float, label: str, show: Callable[[float], str]
) -> NonInferiority:
    """Rounded values, and values that a time-out caps, keep a percentile where it is although the events get worse."""
    quantile, column = arms.statistic.quantile, arms.observations.columns[arms.statistic.fields[0]]
    if quantile is None or column.dtype == object:
        return NonInferiority(None)
    loss, value = sign * column, sign * arms.estimates()[1]
    is_tied, worse = loss == value, loss[loss > value]
    if is_tied.all() or np.count_nonzero(is_tied & arms.candidate) < 2:
        return NonInferiority(None)
    if not len(worse):
        capped = f"the {label} is at the worst value of any event, {show(sign * value)}, which looks like a cap"
        if arms.ratio_p(is_tied.astype(np.float64), -1, 1 + worse_by) > alpha:
            return NonInferiority(None, f"{capped}, so it cannot show a change beyond that")
        before, after = (is_tied[own].mean() for own in (~arms.candidate, arms.candidate))
        return NonInferiority(f"{capped}, and {after:.1%} of its events are there, against the baseline's {before:.1%}")
    if worse.min() - value <= worse_by * abs(value):
        return NonInferiority(None)
    coarse = f"the values around the {label} are further apart than its margin of {100 * worse_by:.4g}%"
    before, after = (_mid_quantile(column[own], quantile) for own in (~arms.candidate, arms.candidate))
    if sign * (after - before) <= worse_by * abs(before):
        return NonInferiority(None, f"{coarse}, so a small change cannot be seen. Report a finer unit")
    return NonInferiority(f"{coarse}, and between them it is {show(after)}, against the baseline's {show(before)}")


def _mid_quantile(values: Floats, quantile: float) -> float:
    """Parzen's quantile, which interpolates between tied values, as if they had been rounded."""
    distinct, counts = np.unique(values, return_counts=True)
    return float(np.interp(quantile, (counts.cumsum() - counts / 2) / len(values), distinct))


def _p_value(
    arms: TwoArms,
    worse_by: float,
    sign: int,
    tested: int,
    alpha: float,
    tests: tuple[MeanTest, MeanTest],
    is_rate: bool,
) -> float:
    """Of "`tested` times the candidate's statistic is lower than at the margin". The second test is for indicators."""
    column = arms.observations.columns[arms.statistic.fields[0]] if arms.statistic.is_mean else np.empty(0)
    is_rate = is_rate or bool(column.any() and ((column == 0) | (column == 1)).all())
    # The margin must not make equal readings look different, so the clusterings come from the values as they are.
    at_margin, clusterings = arms.with_margin(worse_by, sign) if worse_by else arms, arms.clusterings()
    p = at_margin.compare(tests[is_rate], tested, alpha, clusterings, tests[1]).p
    # A t-test does not hold its level on a handful of cases.
    return 1.0 if p is None else max(p, arms.ratio_p(column, tested, 1 + sign * worse_by) if is_rate else 0.0)
