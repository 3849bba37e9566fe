"""From a comparison's numbers to a decision, with its reason in plain words."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace

from adaptor.stats.comparison import Comparison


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


def judge(comparison: Comparison, sign: int, alpha: float, min_effect: float, log: bool) -> Verdict:
    figures = asdict(comparison)
    if comparison.p is None or comparison.difference is None:
        cause = "every value is the same" if comparison.interval else "an arm has fewer than two independent values"
        return Verdict(False, f"Inconclusive: {cause}.", **figures)
    if not math.isfinite(comparison.p + comparison.difference):
        return Verdict(False, "Inconclusive: the values are too large to test.", comparison.test)
    gain = -sign * comparison.difference
    size = f"{abs(math.expm1(min(comparison.difference, 700))):.1%}" if log else f"{abs(gain):.4g}"
    p = "p < 1e-15" if comparison.p < 1e-15 else f"p = {comparison.p:.2g}"
    if gain <= 0:
        reason = f"The candidate was no better than the baseline: it measured {size} worse ({p})."
    elif comparison.p > alpha:
        reason = f"The candidate measured {size} better, which could be chance ({p}, above alpha = {alpha:g})."
    elif gain <= min_effect:
        reason = f"The candidate is {size} better ({p}), but that is not more than min_effect = {min_effect:g}."
    else:
        return Verdict(True, f"The candidate is {size} better than the baseline ({p}).", **figures)
    return Verdict(False, reason, **figures)


def with_plain_means(verdict: Verdict, baseline: float, candidate: float) -> Verdict:
    """They can disagree with the test only where that was on the log scale."""
    warning = (
        f"The plain means disagree with the test on the log scale: {candidate:.4g} for the candidate, and "
        f"{baseline:.4g} for the baseline. Typical events and rare large ones move in opposite ways."
    )
    disagree = (verdict.difference or 0) * (candidate - baseline) < 0 and not math.isclose(candidate, baseline)
    return replace(verdict, means=(baseline, candidate), warnings=(warning,) if disagree else ())
