"""The verdict on two arms of a trace, with no study."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from adaptor.core.arrays import Mask
from adaptor.core.reasons import Reason
from adaptor.stats.inference.attrition import attrition_objection
from adaptor.stats.inference.comparison import classical_test
from adaptor.stats.inference.periods import overlap, share_changes
from adaptor.stats.inference.recorded import recorded_t_test
from adaptor.stats.inference.verdict import Verdict, judge, with_objections, with_plain_means
from adaptor.stats.repeats import has_many_digits, reading_clusters
from adaptor.study.objective import Objective
from adaptor.traces.arms import Arms

MIN_SORTED_ROWS = 20


def compare(arms: Arms, objective: Objective, test: str, alpha: float, min_effect: float, in_columns: bool) -> Verdict:
    """`in_columns` says that each arm had a column of its own, so that the order between them is not known."""
    log, sign = objective.transform == "log", objective.sign
    subject = objective.model_copy(update={"metric": "the value"}).subject if in_columns else objective.subject
    baseline = float(arms.values[~arms.candidate].mean())

    def verdict_on(kept: Mask | slice) -> Verdict:
        values, candidate = arms.values[kept], arms.candidate[kept]
        if test == "auto":
            comparison = recorded_t_test(values, candidate, arms.users[kept], sign, alpha, arms.times[kept])
        else:
            comparison = classical_test(test, values, candidate, sign, alpha)
        return judge(comparison, sign, alpha, min_effect, log, subject, baseline)

    verdict = verdict_on(slice(None))
    warnings = (*dict.fromkeys(arms.notes), *_warnings(arms, objective.metric, test, in_columns), *verdict.warnings)
    verdict = replace(verdict, warnings=warnings)
    if log:
        verdict = with_plain_means(verdict, *arms.plain_means)
    constant = not any(np.ptp(arms.values[side]) for side in (arms.candidate, ~arms.candidate))
    if test == "auto" and verdict.better and constant and any(map(has_many_digits, arms.plain_means)):
        single = "each arm only repeats one reading. If the metric is exact, pass --test welch"
        return with_objections(verdict, [(Reason.REPEATED_READINGS, single)])
    if verdict.better:
        loss = sign * arms.values
        attrition = attrition_objection(*arms.attrition, loss, arms.candidate, lambda kept: verdict_on(kept).better)
        return with_objections(verdict, [attrition])
    return verdict


def _warnings(arms: Arms, metric: str, test: str, in_columns: bool) -> list[str]:
    warnings, auto = [], test == "auto"
    if any(each.zeros for each in arms.attrition):
        warnings.append("The log transform cannot score a value of 0 or less. To count those rows, leave out --log.")
    steps = [np.diff(arms.values[side]) for side in (arms.candidate, ~arms.candidate)]
    if auto and all(len(each) >= MIN_SORTED_ROWS and each.any() and each.min() * each.max() >= 0 for each in steps):
        advice = "If the file was sorted by it, pass --time COL, or --test welch for independent rows."
        return [*warnings, f"{metric} only rises or only falls from row to row, which reads as strong drift. {advice}"]
    if not overlap(arms.candidate, arms.times):
        when = "The arms were recorded"
        if in_columns:
            when = "Two columns do not say when they were measured. They may have been recorded"
        if auto:
            warnings.append(f"{when} one after the other, and no test can tell drift between them from a difference.")
    elif share_changes(arms.candidate):
        how = "so the arms are compared within periods" if auto else "which only --test auto allows for"
        warnings.append(f"The candidate's share of the rows changes over time, {how}.")
    if (readings := reading_clusters(arms.values, arms.candidate)) is not None:
        how = "Each reading counts once." if auto else "Only --test auto allows for that."
        repeats = len(readings) - len(np.unique(readings))
        warnings.append(f"{repeats:,} rows repeat an earlier reading, as a gauge does if it is read too often. {how}")
    return warnings
