"""The objective's values, differences and tests in words, whether it is a mean, a percentile or a formula."""

from __future__ import annotations

import math
from collections.abc import Callable

from adaptor.core.formatting import number
from adaptor.stats.inference.verdict import Verdict
from adaptor.study.objective import Objective

_TESTS = {
    "welch": "Welch's t-test",
    "pooled": "Student's t-test",
    "clustered": "a t-test that allows for events that depend on each other",
    "mannwhitney": "the Mann-Whitney U test",
    "fisher": "Fisher's exact test",
    "permutation": "a permutation test",
}


def metric_and_statistic(objective: Objective) -> tuple[str, str]:
    """For JSON: ("latency", "mean"), ("latency", "p99"), or a formula's text and "formula"."""
    return (objective.formula, "formula") if objective.formula else (f"{objective.metric}", objective.statistic)


def value_heading(objective: Objective) -> str:
    """Names a trial's value, as in "Mean latency" or "latency p99"."""
    return f"Mean {objective.label}" if objective.is_mean else objective.label


def value_text(objective: Objective, value: float | None, quote: Callable[[str], str] = str) -> str:
    """As in "latency averaged 12.4" or "latency p99 was 80"."""
    return f"{quote(objective.label)} {'averaged' if objective.is_mean else 'was'} {number(value)}"


def own_scale(objective: Objective, tested: float) -> float:
    """Converts a value from the tested scale back to the metric's own."""
    return math.exp(min(tested, 700)) if objective.transform == "log" else tested


def gain(objective: Objective, difference: float) -> float:
    """How much better a tested difference is: in percent under the log transform, else in the metric's unit."""
    change = 100 * (own_scale(objective, difference) - 1) if objective.transform == "log" else difference
    return -objective.sign * change


def amount(objective: Objective, difference: float) -> str:
    """A tested difference in words, as in "12.5% lower"."""
    size = abs(gain(objective, difference))
    shown = f"{size:,.1f}%" if objective.transform == "log" else number(size)
    return f"{shown} {'lower' if difference < 0 else 'higher'}"


def interval_text(objective: Objective, alpha: float, verdict: Verdict) -> str:
    """The verdict's confidence interval as a sentence. It is empty if there is no interval."""
    if not verdict.interval:
        return ""
    low, high = (amount(objective, end) for end in sorted(verdict.interval, key=abs))
    low = low.removesuffix(f" {high.split()[-1]}")
    return f"With {100 - 200 * alpha:g}% confidence, {objective.label} is between {low} and {high}."


def method_text(objective: Objective, verdict: Verdict) -> str:
    """Names the verdict's test, with its power and effect size. It is empty if there was no p-value."""
    if verdict.p is None or verdict.test is None:
        return ""
    parts = [f"The p-value comes from {_TESTS.get(verdict.test, f'the {verdict.test} test')}."]
    if verdict.power is not None:
        parts.append(f"Its chance of detecting a difference of this size (its power) is {verdict.power:.0%}.")
    # A percentile or a formula has no value for each event, and so no standard deviation of events.
    if verdict.cohens_d is not None and objective.is_mean:
        parts.append(f"The arms differ by {abs(verdict.cohens_d):.2f} standard deviations of an event (Cohen's d).")
    return " ".join(parts)


def arms_text(objective: Objective, verdict: Verdict) -> str:
    """Both arms' values on the metric's own scale. It is empty if the verdict has none."""
    if not verdict.means:
        return ""
    baseline, candidate = map(number, verdict.means)
    name = "Plain means" if objective.is_mean else f"Measured {objective.label}"
    return f"{name}: {baseline} for the baseline, {candidate} for the candidate."
