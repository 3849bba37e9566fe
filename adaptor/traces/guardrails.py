"""Showing that a guardrail holds in the two arms of a trace."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.reasons import Reason
from adaptor.stats.dependence import residuals, significant_autocorrelation_time, skewness, user_design_effect
from adaptor.stats.estimation.distribution import Column, shares_above
from adaptor.stats.inference.attrition import attrition_objection
from adaptor.stats.inference.guardrails import mean_bound, rate_bound
from adaptor.stats.inference.two_arms import TwoArms
from adaptor.stats.inference.verdict import Objection
from adaptor.stats.running import Summaries
from adaptor.stats.summary import Summary
from adaptor.study.guardrail import Guardrail
from adaptor.traces.arms import Arms, statistic_of


@dataclass(frozen=True, slots=True)
class GuardrailResult:
    label: str
    requirement: str
    holds: bool
    """Whether it is shown to hold. Too few rows show nothing."""
    baseline: float | None
    candidate: float | None
    reason: str
    """A clause that gives the figures."""
    code: Reason | None = None
    """Why it is not shown to hold."""


def check_guardrail(arms: Arms, index: int, guardrail: Guardrail) -> GuardrailResult:
    """Every row that has the guardrail's field counts, even one without the objective."""
    statistic = statistic_of(guardrail, index)
    usable = statistic.usable(arms.observations)
    both, times, named = arms.of(statistic, usable), arms.times[usable], (guardrail.label, guardrail.requirement)
    if both.candidate.all() or not both.candidate.any():
        missing = f"the {guardrail.label} is not known, since an arm has no usable value of {guardrail.metric}"
        return GuardrailResult(*named, False, None, None, missing, Reason.UNTESTABLE)

    def doubt(kept: Mask | slice) -> Objection | None:
        return _absolute_doubt(both[kept], guardrail) or _relative_doubt(both[kept], times[kept], guardrail)

    baseline, candidate = both.estimates()
    measured = (
        f"the {guardrail.label} was {guardrail.show(candidate)} against the baseline's {guardrail.show(baseline)}"
    )
    objection = doubt(slice(None))
    if objection is None:
        loss = guardrail.sign * both.pseudo_values()
        lost = attrition_objection(*arms.attrition(usable), loss, both.candidate, lambda kept: not doubt(kept))
        objection = lost and (lost[0], f"for that field {lost[1]}")
    code, clause = objection or (None, f"it is shown to be {guardrail.requirement}")
    return GuardrailResult(*named, objection is None, baseline, candidate, f"{measured}, and {clause}", code)


def _absolute_doubt(both: TwoArms, guardrail: Guardrail) -> Objection | None:
    column = both.observations.columns[both.statistic.fields[0]][both.candidate]
    if (cost := guardrail.cost(is_histogram=column.dtype == object)) is None:
        return None
    costs = _costs(column, guardrail)
    centred = residuals(costs, np.ones(len(costs), dtype=np.bool_))
    factor = _design_effect(centred, [each[both.candidate] for each in both.clusterings()])
    sample = Summaries.of(Summary.of(costs)).at_effective_size(factor).at(0)
    bound = rate_bound(sample, cost.alpha) if cost.is_rate else mean_bound(sample, cost.alpha, skewness(centred))
    # No sample can bound a rate at zero, so for that limit it is enough that no case occurred.
    if bound <= cost.limit or (cost.is_rate and cost.limit == 0 and not sample.mean):
        return None
    required = f"at {'most' if guardrail.sign > 0 else 'least'} {guardrail.show(guardrail.bound or 0.0)}"
    if sample.mean > cost.limit:
        return Reason.GUARDRAIL, f"it must be {required}"
    could_be = f": the {cost.label} could be {cost.show(bound)}" if np.isfinite(bound) else ""
    return Reason.GUARDRAIL, f"{len(costs):,} rows are too few to show that it is {required}{could_be}"


def _relative_doubt(both: TwoArms, times: Floats, guardrail: Guardrail) -> Objection | None:
    return None


def _costs(column: Column, guardrail: Guardrail) -> Floats:
    """Each row's value of the guardrail's `Cost`."""
    if guardrail.quantile is not None:
        column = shares_above(column, guardrail.bound or 0.0, inclusive=guardrail.sign < 0)
    if guardrail.sign > 0:
        return column
    return np.asarray(-column if guardrail.statistic == "mean" else 1 - column)


def _design_effect(centred: Floats, clusterings: Sequence[Integers]) -> float:
    by_cluster = (user_design_effect(centred, clusters + 1) for clusters in clusterings)
    return max([significant_autocorrelation_time(centred), *by_cluster])
