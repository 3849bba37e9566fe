"""Tests against a relative margin: that a candidate is within it (non-inferiority), or that it is beyond it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Integers
from adaptor.stats.dependence import clustered_variance, user_clusters
from adaptor.stats.inference.comparison import Comparison
from adaptor.stats.inference.guardrails import rate_bound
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
) -> NonInferiority:
    """Tests whether the candidate's mean or percentile is worse than the control's by less than this fraction.

    `sign` is 1 where lower is better, else -1, and `test` must use that sign and alpha. `label` and `show` are the
    guardrail's.
    """
    if shortage := arms.shortage:
        return NonInferiority(f"its guardrail on the {label} cannot be tested: {shortage}")
    if _p_value(arms, worse_by, sign, sign, alpha, (test, test), is_rate) <= alpha:
        return NonInferiority(None)
    control, candidate = arms.estimates()
    own, margin = arms.pseudo_values()[arms.candidate], f"{100 * worse_by:.4g}%"
    if sign > 0 and control >= 0 and len(own) > 1 and not own.any():
        users = int(user_clusters(arms.users[arms.candidate]).max()) + 1
        bound = rate_bound(Summary(users, 0.0, 0.0), alpha) if is_rate else 0.0
        zero = f"the {label} was 0, and the baseline's {show(control)}, so their ratio cannot be tested"
        if bound <= NEGLIGIBLE_RATE:
            return NonInferiority(None, f"{zero}. The rate is below {show(bound)}" if is_rate else zero)
        fewest = math.ceil(math.log(alpha) / math.log1p(-NEGLIGIBLE_RATE))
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
