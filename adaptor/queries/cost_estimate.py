"""Estimates a study's events, duration and changes of configuration from its rollout schedule."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from adaptor.core.formatting import counted, duration, number
from adaptor.loop.knowledge.journal import Step
from adaptor.loop.plan.allowance import TrialCosts
from adaptor.loop.plan.rollout_schedule import (
    baseline_step,
    confirmation_steps,
    expected_events,
    first_baseline_events,
    measures_baseline_first,
    search_steps,
    with_ramp,
)
from adaptor.study import Study
from adaptor.study.tables import DEFAULT_TRIALS

SHORT_TRIAL_SECONDS = 60.0


@dataclass(frozen=True, slots=True)
class CostEstimate:
    """For one situation, if no trial ends early."""

    trials: int
    search_events: int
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
    """`trials` is the strategy's budget, and `rate` the events per second of both arms together."""
    confirmation = confirmation_steps(study, 0, [study.max_confirmation_samples]) if study.promotion.enabled else []
    # At worst, the search's best has passed none of the small shares.
    confirmation = with_ramp(study, confirmation, study.rollout.steps[:-1]) if confirmation else []
    baseline = [baseline_step(study, first_baseline_events(study))] * measures_baseline_first(study, study.limits.harm)
    trial = _smallest_trial(study, rate)
    first, each, last = (round(expected_events(steps, rate or 0)) for steps in (baseline, trial, confirmation))
    in_trials = first + trials * each
    if amount := study.search_events:
        amount = study.search.events or max(amount, first + DEFAULT_TRIALS * each)
        fewest = (
            each if study.allocates_events else TrialCosts(study, rate=rate or 0).events(study.sampling.min_samples)
        )
        trials = min(trials, max(int((amount - first) / fewest), 0))
        in_trials = amount if study.allocates_events else min(first + trials * each, amount)
    groups = math.ceil(trials / study.max_candidates(by_default=study.allocates_events))
    schedule, events = [(1, baseline), (groups, trial), (1, confirmation)], in_trials + last
    min_seconds = sum(count * (step.warmup_seconds + step.seconds) for count, steps in schedule for step in steps)
    # The baseline returns after each trial and each of the candidate's blocks. A promotion is one more change.
    in_search = sum(count * _switches(steps) for count, steps in schedule[:2])
    switches = 0 if study.rollout.splits_traffic else in_search + len(confirmation) + bool(confirmation)
    seconds = events / rate + switches * study.capabilities.switch_seconds if rate else None
    return CostEstimate(trials, in_trials, events, seconds, min_seconds, switches or None)


def timing_findings(study: Study, cost: CostEstimate, rate: float | None) -> list[str]:
    capabilities, findings = study.capabilities, []
    if not (study.apply or capabilities.is_live):
        return []
    if cost.switches:
        each = f", about {duration(capabilities.switch_seconds)} each" if capabilities.switch_seconds else ""
        findings.append(f"The whole system changes its configuration up to {cost.switches:,} times{each}.")
    if rate:
        seconds = expected_events(_smallest_trial(study, rate), rate) / rate
        lasts = "may last" if study.allocates_events else "lasts"
        if seconds < SHORT_TRIAL_SECONDS and not study.sampling.min_seconds:
            findings.append(
                f"Warning: at {number(rate)} events a second, a trial {lasts} only {duration(seconds)}. That is too "
                "short for a cache to warm up or a leak to show. Set sampling.min_seconds and sampling.warmup_seconds."
            )
    return findings


def event_findings(study: Study, cost: CostEstimate, rate: float | None) -> list[str]:
    """How a search that counts its events uses them, and why the confirmation is larger than usual."""
    if not study.search_events:
        return _guardrail_findings(study)
    amount = f"The search may use {counted(cost.search_events, 'event')}, control and warm-up included"
    findings = [f"{amount}."]
    if study.allocates_events:
        smallest = counted(TrialCosts(study, rate=rate or 0).smallest, "event")
        findings = [f"{amount}. adaptor sizes its trials, from {smallest} of the candidate up."]
    if study.promotion.enabled:
        size = f"{'up to ' * study.confirms_sequentially}{study.max_confirmation_samples:,}"
        findings.append(f"The confirmation comes on top, with {size} events an arm. promotion.samples changes that.")
        steps = confirmation_steps(study, 0, [study.max_confirmation_samples])
        if ramp := with_ramp(study, steps, study.rollout.steps[:-1])[: -len(steps)]:
            events = counted(round(expected_events(ramp, rate or 0)), "event")
            findings.append(f"It may first take up to {events} to bring its candidate through the smaller shares.")
    findings += _guardrail_findings(study)
    if cost.trials < 2 and study.search.budget != 1:
        findings.append(f"Warning: search.events leaves room for {counted(cost.trials, 'trial')}. Raise it.")
    return findings


def _guardrail_findings(study: Study) -> list[str]:
    samples, usual = study.confirmation_samples, study.usual_confirmation_samples
    if not study.promotion.enabled or samples == usual:
        return []
    label = max(study.guardrails, key=study.events_to_show).label
    return [
        f"To show that the {label} is within its limit, the confirmation has {samples:,} events an arm, not {usual:,}."
    ]


def _smallest_trial(study: Study, rate: float | None) -> list[Step]:
    """The steps of the smallest trial that adaptor would size, or else of a trial of the full `sampling.samples`."""
    costs = TrialCosts(study, rate=rate or 0)
    return search_steps(study, costs.smallest_by_count if study.allocates_events else study.sampling.max_samples)


def _switches(steps: Sequence[Step]) -> int:
    """At most: the candidate is applied for each of its blocks, and the baseline after it."""
    return 2 * sum(step.share > 0 for step in steps)
