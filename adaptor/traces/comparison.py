"""The verdict on two arms of a trace, with no study."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.formatting import counted
from adaptor.core.reasons import Reason
from adaptor.stats.estimation.statistic import Observations
from adaptor.stats.inference.attrition import attrition_objection
from adaptor.stats.inference.comparison import Comparison, classical_test
from adaptor.stats.inference.periods import overlap, share_changes
from adaptor.stats.inference.recorded import recorded_comparison
from adaptor.stats.inference.two_arms import TwoArms
from adaptor.stats.inference.verdict import Verdict, judge, with_objections, with_plain_means
from adaptor.stats.repeats import has_many_digits, reading_clusters
from adaptor.study.guardrail import Guardrail
from adaptor.study.objective import Objective
from adaptor.traces.arm_reader import WIDE_METRIC
from adaptor.traces.arms import Arms
from adaptor.traces.guardrails import GuardrailResult, check_guardrail

MIN_SORTED_ROWS = 20


@dataclass(frozen=True, slots=True)
class TraceVerdict(Verdict):
    statistic: str = ""
    """What was compared, as in "the p99 of latency_ms"."""
    estimates: tuple[float, float] | None = None
    """The baseline's and the candidate's statistic over all of their usable rows, on its own scale."""
    guardrails: tuple[GuardrailResult, ...] = ()


def compare(
    arms: Arms, objective: Objective, test: str, alpha: float, min_effect: float, guardrails: Sequence[Guardrail] = ()
) -> TraceVerdict:
    log, sign = objective.transform == "log", objective.sign
    present = arms.statistic.usable(arms.observations)
    zeros = arms.observations.columns[objective.label] <= 0 if objective.logs_events else np.zeros_like(present)
    usable = present & ~zeros
    both, times = _on_tested_scale(arms.of(arms.statistic, usable), objective), arms.times[usable]
    estimates = both.estimates()

    def verdict_on(kept: Mask | slice) -> Verdict:
        return _judge(both[kept], times[kept], objective, test, alpha, min_effect)

    verdict = verdict_on(slice(None))
    warnings = [*dict.fromkeys(arms.notes), *_warnings(both, times, objective, test), *verdict.warnings]
    if zeros.any():
        warnings.append("The log transform cannot score a value of 0 or less. To count those rows, leave out --log.")
    verdict = replace(verdict, warnings=(*warnings, *_guardrail_warnings(arms, guardrails)))
    if objective.logs_events:
        verdict = with_plain_means(verdict, *arms.of(arms.statistic, present).estimates())
    if verdict.better and test == "auto" and _repeats_one_reading(arms.of(arms.statistic, usable)):
        single = "each arm only repeats one reading. If the metric is exact, pass --test welch"
        verdict = with_objections(verdict, [(Reason.REPEATED_READINGS, single)])
    if verdict.better:
        lost, loss = arms.attrition(usable, zeros), sign * both.pseudo_values()
        attrition = attrition_objection(*lost, loss, both.candidate, lambda kept: verdict_on(kept).better)
        verdict = with_objections(verdict, [attrition])
    results = tuple(check_guardrail(arms, index, each) for index, each in enumerate(guardrails))
    verdict = with_objections(verdict, [(each.code, each.reason) for each in results if each.code])
    old, new = (math.exp(min(each, 700)) if log else each for each in estimates)
    return TraceVerdict(
        **{each.name: getattr(verdict, each.name) for each in fields(verdict)},
        statistic=objective.subject,
        estimates=None if math.isnan(old + new) else (old, new),
        guardrails=results,
    )


def _on_tested_scale(both: TwoArms, objective: Objective) -> TwoArms:
    if not objective.logs_events:
        return replace(both, log=objective.transform == "log")
    logarithms = np.log(both.observations.columns[objective.label])
    return replace(both, observations=Observations(len(logarithms), {objective.label: logarithms}))


def _judge(both: TwoArms, times: Floats, objective: Objective, test: str, alpha: float, min_effect: float) -> Verdict:
    def classical(values: Floats, _: Sequence[Integers]) -> Comparison:
        return classical_test(test, values, both.candidate, objective.sign, alpha)

    if shortage := both.shortage:
        return Verdict(False, f"Inconclusive: {shortage}.", code=Reason.TOO_FEW_IN_TAIL)
    if np.isnan(both.estimates()).any():
        fault = "is undefined or not above 0, as --log needs," if both.log else "is undefined"
        return Verdict(False, f"Inconclusive: {objective.subject} {fault} in an arm.", code=Reason.UNTESTABLE)
    tested: TwoArms | None = both
    if test == "auto":
        comparison, tested = recorded_comparison(both, times, objective.sign, alpha)
    else:
        comparison = both.compare(classical, objective.sign, alpha)
    if tested and (shortage := tested.shortage) and share_changes(both.candidate):
        matched = "Only equally many rows of both arms from each period count, since the candidate's share changes."
        return Verdict(False, f"Inconclusive: {shortage}. {matched}", code=Reason.TOO_FEW_IN_TAIL)
    if not objective.is_mean:  # The spread of pseudo-values is not that of the events.
        comparison = replace(comparison, cohens_d=None)
    log, baseline = objective.transform == "log", (tested or both).estimates()[0]
    return judge(comparison, objective.sign, alpha, min_effect, log, objective.subject, baseline)


def _numbers(both: TwoArms) -> dict[str, Floats]:
    return {str(field): column for field, column in both.observations.columns.items() if column.dtype != object}


def _repeats_one_reading(both: TwoArms) -> bool:
    arms = [column[side] for column in _numbers(both).values() for side in (both.candidate, ~both.candidate)]
    return not any(map(np.ptp, arms)) and any(has_many_digits(float(arm[0])) for arm in arms)


def _guardrail_warnings(arms: Arms, guardrails: Sequence[Guardrail]) -> list[str]:
    warnings = []
    for index, each in enumerate(guardrails):
        if lost := int((~each.compiled(index).usable(arms.observations)).sum()):
            warnings.append(f"The guardrail on the {each.label} has no usable value in {counted(lost, 'row')}.")
        if each.equals is not None and not np.any(arms.observations.columns[index]):
            warnings.append(f"No row of either arm has {each.metric} = {each.equals}. Check its spelling.")
        if each.bound is None and each.goal is None and each.sign < 0:
            warnings.append(f"By its name, a higher {each.label} is taken to be better. If not, add goal=minimize.")
    return warnings


def _warnings(both: TwoArms, times: Floats, objective: Objective, test: str) -> list[str]:
    warnings, auto = [], test == "auto"
    for field, values in _numbers(both).items():
        steps = [np.diff(values[side]) for side in (both.candidate, ~both.candidate)]
        if auto and all(len(each) >= MIN_SORTED_ROWS and each.any() and each.min() * each.max() >= 0 for each in steps):
            advice = "If the file was sorted by it, pass --time COL, or --test welch for independent rows."
            return [f"{field} only rises or only falls from row to row, which reads as strong drift. {advice}"]
    if not overlap(both.candidate, times):
        when = "The arms were recorded"
        if objective.metric == WIDE_METRIC:
            when = "Two columns do not say when they were measured. They may have been recorded"
        if auto:
            warnings.append(f"{when} one after the other, and no test can tell drift between them from a difference.")
    elif share_changes(both.candidate):
        how = "so the arms are compared within periods" if auto else "which only --test auto allows for"
        warnings.append(f"The candidate's share of the rows changes over time, {how}.")
    clusterings = (reading_clusters(values, both.candidate) for values in _numbers(both).values())
    if (readings := next((each for each in clusterings if each is not None), None)) is not None:
        how = "Each reading counts once." if auto else "Only --test auto allows for that."
        repeats = len(readings) - len(np.unique(readings))
        warnings.append(f"{repeats:,} rows repeat an earlier reading, as a gauge does if it is read too often. {how}")
    return warnings
