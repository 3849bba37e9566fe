"""Estimates a study's events, duration and changes of configuration from its rollout schedule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from adaptor.core.formatting import counted, duration, number
from adaptor.loop.knowledge.journal import Step
from adaptor.loop.plan.rollout_schedule import confirmation_steps, measures_baseline_first, search_steps
from adaptor.study import Study

SHORT_TRIAL_SECONDS = 60.0


@dataclass(frozen=True, slots=True)
class CostEstimate:
    """For one situation, if no trial ends early."""

    events: int
    seconds: float | None
    """None if the event rate is not known."""
    min_seconds: float
    """What `min_seconds` and `warmup_seconds` take, however fast the events come."""
    switches: int | None

    def __str__(self) -> str:
        events = counted(self.events, "event")
        if self.seconds is not None:
            return f"{events}, or {duration(self.seconds)}"
        return f"{events}, and at least {duration(self.min_seconds)}" if self.min_seconds else events


def estimate_cost(study: Study, trials: int, rate: float | None) -> CostEstimate:
    """`rate` is the events per second of both arms together."""
    confirmation = confirmation_steps(study, 0, [study.max_confirmation_samples]) if study.promotion.enabled else []
    first = search_steps(study, measures_baseline_first(study, study.limits.harm))
    schedule = [(1, first), (trials - 1, search_steps(study, measure_baseline=False)), (1, confirmation)]
    events = sum(count * round(_events(steps, rate or 0)) for count, steps in schedule)
    min_seconds = sum(count * (step.warmup_seconds + step.seconds) for count, steps in schedule for step in steps)
    # The baseline returns after each trial and each of the candidate's blocks. A promotion is one more change.
    in_search = sum(count * _switches(steps) for count, steps in schedule[:2])
    switches = 0 if study.rollout.splits_traffic else in_search + len(confirmation) + bool(confirmation)
    seconds = events / rate + switches * study.capabilities.switch_seconds if rate else None
    return CostEstimate(events, seconds, min_seconds, switches or None)


def timing_findings(study: Study, cost: CostEstimate, rate: float | None) -> list[str]:
    capabilities, findings = study.capabilities, []
    if not (study.apply or capabilities.is_live):
        return []
    if cost.switches:
        each = f", about {duration(capabilities.switch_seconds)} each" if capabilities.switch_seconds else ""
        findings.append(f"The whole system changes its configuration up to {cost.switches:,} times{each}.")
    if rate:
        seconds = _events(search_steps(study, measure_baseline=False), rate) / rate
        if seconds < SHORT_TRIAL_SECONDS and not study.sampling.min_seconds:
            findings.append(
                f"Warning: at {number(rate)} events a second, a trial lasts only {duration(seconds)}. That is too "
                "short for a cache to warm up or a leak to show. Set sampling.min_seconds and sampling.warmup_seconds."
            )
    return findings


def _switches(steps: Sequence[Step]) -> int:
    """At most: the candidate is applied for each of its blocks, and the baseline after it."""
    return 2 * sum(step.share > 0 for step in steps)


def _events(steps: Sequence[Step], rate: float) -> float:
    """Returns how many events the steps are expected to take, in both arms together."""
    return sum(
        max(
            max(step.warmup / share, step.warmup_seconds * rate) + max(count / share, step.seconds * rate)
            for count, share in ((step.candidate, step.share), (step.control, 1 - step.share))
            if count
        )
        for step in steps
    )
