"""The rollout schedule: the steps of a trial, each with its share of the traffic and its number of events."""

from __future__ import annotations

import numpy as np

from adaptor.loop.analyze.guardrail import look_level
from adaptor.loop.knowledge.journal import QueuedTrial, Stamp, Step, TrialStarted
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.search.base import Proposal
from adaptor.study import Study

EARLY_STEP = 30
"""Candidate events at each share but the last, in a trial of adaptive size."""


def start_trial(state: StudyState, wanted: Proposal | QueuedTrial, at: Stamp, recheck: bool = False) -> TrialStarted:
    study, trial = state.study, len(state.trials) + 1
    confirms, job = wanted.phase == "confirmation", wanted if isinstance(wanted, QueuedTrial) else None
    steps = confirmation_steps(study, trial) if confirms else search_steps(study, must_measure_baseline(state))
    return TrialStarted(
        at=at,
        trial=trial,
        situation=state.situation,
        configuration=wanted.configuration,
        baseline=state.baseline,
        phase=wanted.phase,
        stage=wanted.stage,
        recheck=recheck,
        steps=tuple(steps),
        levels=tuple(look_level(guardrail, sum(step.candidate for step in steps)) for guardrail in study.guardrails),
        job=job.number if job else None,
        by_hand=bool(job and job.by_hand),
    )


def must_measure_baseline(state: StudyState) -> bool:
    unseen = state.current_search.control.count < state.study.sampling.baseline_samples
    return unseen and measures_baseline_first(state.study, state.run.harm)


def measures_baseline_first(study: Study, harm: float | None) -> bool:
    """Whether the baseline is measured alone first, as a guardrail or a cap on harm needs with a small control."""
    return not study.rollout.control_gets_at_least_half and bool(study.guardrails or harm)


def search_steps(study: Study, measure_baseline: bool) -> list[Step]:
    """The trial's samples, split evenly over the rollout's shares."""
    samples, warmup = study.sampling.max_samples, study.sampling.warmup
    shares = study.rollout.steps[:samples]
    sizes = _even_parts(samples, len(shares))
    if study.sampling.is_adaptive:
        early = [min(size, EARLY_STEP) for size in sizes[:-1]]
        sizes = [*early, samples - sum(early)]
    steps = [
        Step(share=share, candidate=size, control=0, warmup=0 if index else warmup)
        for index, (share, size) in enumerate(zip(shares, sizes, strict=True))
    ]
    return (
        [Step(share=0, candidate=0, control=study.sampling.baseline_samples, warmup=warmup), *steps]
        if measure_baseline
        else steps
    )


def confirmation_steps(study: Study, trial: int) -> list[Step]:
    samples, warmup = study.confirmation_samples, study.sampling.warmup
    if study.rollout.splits_traffic:
        # The candidate has passed the rollout already, and an even split gives the test the most power.
        return [Step(share=min(study.rollout.steps[-1], 0.5), candidate=samples, control=samples, warmup=warmup)]
    # The arms take turns in random order, so that drift cannot pass for a difference.
    random = np.random.default_rng([study.seed, trial])
    steps: list[Step] = []
    for size in _even_parts(samples, min(study.promotion.blocks, samples)):
        for share in random.permutation(2).tolist():
            dropped = 0 if steps and steps[-1].share == share else warmup
            steps.append(Step(share=share, candidate=size * share, control=size * (1 - share), warmup=dropped))
    return steps


def _even_parts(total: int, parts: int) -> list[int]:
    return [total * (part + 1) // parts - total * part // parts for part in range(parts)]


def expected_events(steps: list[Step]) -> int:
    """Returns how many events the steps are expected to take, in both arms together."""
    needs = [((step.candidate, step.share), (step.control, 1 - step.share)) for step in steps]
    return round(
        sum(
            max((count + step.warmup) / share for count, share in arms if count)
            for step, arms in zip(steps, needs, strict=True)
        )
    )
