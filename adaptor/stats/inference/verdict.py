"""From a comparison's numbers to a decision, with its reason in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from adaptor.core.formatting import describe_change
from adaptor.core.reasons import Reason
from adaptor.stats.inference.comparison import Comparison
from adaptor.stats.repeats import REMEDY

Objection = tuple[Reason, str]
"""Why a candidate may not be called better, whatever the test says: a code and a clause."""
_IS_BETTER = "The candidate is better than the baseline"


@dataclass(frozen=True, slots=True)
class Verdict:
    better: bool
    reason: str
    test: str | None = None
    p: float | None = None
    difference: float | None = None
    interval: tuple[float, float] | None = None
    cohens_d: float | None = None
    power: float | None = None
    means: tuple[float, float] | None = None
    """The baseline's and the candidate's, on the metric's own scale."""
    warnings: tuple[str, ...] = ()
    code: Reason = Reason.PENDING
    """The reason code, which a program should read instead of `reason`."""


def judge(
    comparison: Comparison, sign: int, alpha: float, min_effect: float, log: bool, subject: str, baseline: float
) -> Verdict:
    """`sign` is 1 where lower is better, else -1. `baseline` is that arm's value, and `min_effect` the gain to exceed.

    Both are on the tested scale, which is logarithmic if `log` is set. `subject` is as in "the p99 of latency_ms".
    """
    names = "test", "p", "difference", "interval", "cohens_d", "power"
    figures: dict[str, Any] = {name: getattr(comparison, name) for name in names}
    if comparison.p is None or comparison.difference is None:
        cause = "an arm has fewer than two independent values."
        if comparison.interval:
            cause = f"every value is the same. If the metric is a gauge, it was not refreshed. {REMEDY}"
        return Verdict(False, f"Inconclusive: {cause}", **figures, code=Reason.UNTESTABLE)
    if not math.isfinite(comparison.p + comparison.difference):
        reason = "Inconclusive: the values are too large to test."
        return Verdict(False, reason, comparison.test, code=Reason.UNTESTABLE)
    gain = -sign * comparison.difference
    before, after = (math.exp(min(each, 700)) if log else each for each in (baseline, baseline + comparison.difference))
    change = describe_change(subject, before, after)
    p = "p < 1e-15" if comparison.p < 1e-15 else f"p = {comparison.p:.2g}"
    if gain <= 0:
        code, reason = Reason.NOT_BETTER, f"The candidate was no better than the baseline: {change}, with {p}."
    elif comparison.p > alpha:
        code = Reason.NOT_SIGNIFICANT
        reason = f"The candidate measured better, which could be chance: {change}, with {p}, above alpha = {alpha:g}."
    elif gain <= min_effect:
        code = Reason.BELOW_MIN_EFFECT
        reason = f"The candidate is better, but by no more than min_effect = {min_effect:g}: {change}, with {p}."
    else:
        code, reason = Reason.BETTER, f"{_IS_BETTER}: {change}, with {p}."
    constant = code is Reason.BETTER and comparison.interval == (comparison.difference,) * 2
    warning = "Each arm has a single value. If the metric is a gauge, that is only one reading."
    return Verdict(code is Reason.BETTER, reason, **figures, warnings=(f"{warning} {REMEDY}",) * constant, code=code)


def with_objections(verdict: Verdict, objections: Iterable[Objection | None]) -> Verdict:
    """Any objection overrules "better". The first then gives the verdict its code."""
    raised = [each for each in objections if each]
    if not raised:
        return verdict
    # An overruled result must not go on claiming that the candidate is better.
    measured = verdict.reason.replace(_IS_BETTER, "The candidate measured better than the baseline", 1)
    reason = f"{measured} {'But' if verdict.better else 'Also,'} {'; and '.join(text for _, text in raised)}."
    return replace(verdict, better=False, reason=reason, code=raised[0][0] if verdict.better else verdict.code)


def with_plain_means(verdict: Verdict, baseline: float, candidate: float) -> Verdict:
    """Adds both arms' plain means, and a warning if they disagree with a test on the log scale."""
    warning = (
        f"The plain means disagree with the test on the log scale: {candidate:.4g} for the candidate, and "
        f"{baseline:.4g} for the baseline. The log scale gives less weight to rare large values, and none to zeros."
    )
    disagree = (verdict.difference or 0) * (candidate - baseline) < 0 and not math.isclose(candidate, baseline)
    return replace(verdict, means=(baseline, candidate), warnings=verdict.warnings + (warning,) * disagree)
