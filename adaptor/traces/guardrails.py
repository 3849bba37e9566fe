"""Showing that a guardrail holds in the two arms of a trace."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.reasons import Reason
from adaptor.stats.dependence import residuals, significant_autocorrelation_time, skewness, user_design_effect
from adaptor.stats.estimation.distribution import Column, distribution_of
from adaptor.stats.inference.attrition import attrition_objection
from adaptor.stats.inference.guardrails import mean_bound, rate_bound
from adaptor.stats.inference.margins import non_inferiority
from adaptor.stats.inference.recorded import views_of
from adaptor.stats.inference.two_arms import TwoArms
from adaptor.stats.inference.verdict import Objection
from adaptor.stats.running import Summaries
from adaptor.stats.summary import Summary
from adaptor.study.guardrail import Guardrail
from adaptor.traces.arms import Arms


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
    statistic = guardrail.compiled(index)
    usable = statistic.usable(arms.observations)
    both, times, named = arms.of(statistic, usable), arms.times[usable], (guardrail.label, guardrail.requirement)
    if both.candidate.all() or not both.candidate.any():
        missing = f"the {guardrail.label} is not known, since an arm has no usable value of {guardrail.metric}"
        return GuardrailResult(*named, False, None, None, missing, Reason.UNTESTABLE)

    def doubt(kept: Mask | slice, warnings: list[str]) -> Objection | None:
        return _absolute_doubt(both[kept], guardrail) or _relative_doubt(both[kept], times[kept], guardrail, warnings)

    (baseline, candidate), warnings = both.estimates(), list[str]()
    objection = doubt(slice(None), warnings)
    if objection is None:
        loss = guardrail.sign * both.pseudo_values()
        lost = attrition_objection(*arms.attrition(usable), loss, both.candidate, lambda kept: not doubt(kept, []))
        objection = lost and (lost[0], f"for its guardrail on the {guardrail.label}, {lost[1]}")
    measured = (
        f"the {guardrail.label} was {guardrail.show(candidate)} against the baseline's {guardrail.show(baseline)}"
    )
    code, reason = objection or (None, next(iter(warnings), f"{measured}, and is shown to be {guardrail.requirement}"))
    return GuardrailResult(*named, objection is None, baseline, candidate, reason, code)


def _absolute_doubt(both: TwoArms, guardrail: Guardrail) -> Objection | None:
    column = both.observations.columns[both.statistic.fields[0]][both.candidate]
    if (cost := guardrail.cost(is_histogram=column.dtype == object)) is None:
        return None
    if not cost.is_rate and (shortage := both.statistic.shortage(both.observations[both.candidate])):
        return Reason.TOO_FEW_IN_TAIL, f"its guardrail on the {guardrail.label} cannot be tested: {shortage}"
    costs = _costs(column, guardrail)
    centred = residuals(costs, np.ones(len(costs), dtype=np.bool_))
    factor = _design_effect(centred, [each[both.candidate] for each in both.clusterings()])
    sample = Summaries.of(Summary.of(costs)).at_effective_size(factor).at(0)
    bound = rate_bound(sample, cost.alpha) if cost.is_rate else mean_bound(sample, cost.alpha, skewness(centred))
    # No sample can bound a rate at zero, so for that limit it is enough that no case occurred.
    if bound <= cost.limit or (cost.is_rate and cost.limit == 0 and not sample.mean):
        return None
    measured = f"the {guardrail.label} was {guardrail.show(both.estimates()[1])}"
    required = f"at {'most' if guardrail.sign > 0 else 'least'} {guardrail.show(guardrail.bound or 0.0)}"
    if sample.mean > cost.limit:
        return Reason.GUARDRAIL, f"{measured}, and must be {required}"
    could_be = f": the {cost.label} could be {cost.show(bound)}" if np.isfinite(bound) else ""
    return Reason.GUARDRAIL, f"{measured}, and {len(costs):,} rows are too few to show that it is {required}{could_be}"


def _relative_doubt(both: TwoArms, times: Floats, guardrail: Guardrail, warnings: list[str]) -> Objection | None:
    """Appends what qualifies a pass to `warnings`."""
    if guardrail.worse_by is None:
        return None
    if shortage := both.shortage:
        return Reason.TOO_FEW_IN_TAIL, f"its guardrail on the {guardrail.label} cannot be tested: {shortage}"
    sign, alpha, label, is_rate = guardrail.sign, guardrail.alpha, guardrail.label, guardrail.statistic == "rate"
    for view in views_of(both, times, sign, alpha):
        if view is None:
            return Reason.UNTESTABLE, f"no period has the {label} of both arms"
        finding = non_inferiority(
            view.arms,
            guardrail.worse_by,
            sign,
            alpha,
            view.test,
            is_rate=is_rate,
            label=label,
            show=guardrail.show,
            is_direction_known=guardrail.is_direction_known,
        )
        if finding.objection:
            matched = "" if view.arms is both else "in equally many rows of both arms from each period, "
            return Reason.TOO_FEW_IN_TAIL if view.arms.shortage else Reason.GUARDRAIL, matched + finding.objection
        warnings += filter(None, [finding.warning])
    return None


def _costs(column: Column, guardrail: Guardrail) -> Floats:
    """Each row's value of the guardrail's `Cost`."""
    if guardrail.quantile is not None:
        column = distribution_of(column).exceedances(guardrail.bound or 0.0, inclusive=guardrail.sign < 0)
    return guardrail.as_costs(column)


def _design_effect(centred: Floats, clusterings: Sequence[Integers]) -> float:
    by_cluster = (user_design_effect(centred, clusters + 1) for clusters in clusterings)
    return max([significant_autocorrelation_time(centred), *by_cluster])
