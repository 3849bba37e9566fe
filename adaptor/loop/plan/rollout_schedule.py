"""The rollout schedule: the steps of a trial, each with its share of the traffic and its number of events."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adaptor.loop.analyze.cost_check import look_level
from adaptor.loop.knowledge.journal import QueuedTrial, Stamp, Step, TrialStarted
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.plan.confirmation_size import confirmation_size, look_counts
from adaptor.search.base import Proposal
from adaptor.study import Study

EARLY_STEP = 30
"""Candidate events at each share but the last, in a trial of adaptive size."""
BLOCK_GROWTH = 1.4
FIRST_LOOK_PAIRS = 8
"""Where the arms take turns, a sequential confirmation has at least this many pairs of blocks."""


def start_trial(state: StudyState, wanted: Proposal | QueuedTrial, at: Stamp, recheck: bool = False) -> TrialStarted:
    study, trial = state.study, len(state.trials) + 1
    confirms, job = wanted.phase == "confirmation", wanted if isinstance(wanted, QueuedTrial) else None
    if confirms and study.confirms_sequentially and not state.round.offers:
        steps = confirmation_steps(study, trial, look_counts(study, confirmation_size(state, recheck)))
    elif confirms:
        steps = confirmation_steps(study, trial, [study.confirmation_samples])
    else:
        steps = search_steps(study, must_measure_baseline(state), trial)
    if state.round.offers:  # A replay has no clock.
        steps = [step.model_copy(update={"warmup_seconds": 0.0, "seconds": 0.0}) for step in steps]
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
        levels=tuple(look_level(study, each, sum(step.candidate for step in steps)) for each in study.guardrails),
        job=job.number if job else None,
        by_hand=bool(job and job.by_hand),
    )


def must_measure_baseline(state: StudyState) -> bool:
    unseen = state.current_search.control.count < state.study.sampling.baseline_samples
    return unseen and measures_baseline_first(state.study, state.run.harm)


def measures_baseline_first(study: Study, harm: float | None) -> bool:
    """Whether the baseline is measured alone first, as a guardrail or a cap on harm needs with a small control."""
    return not study.rollout.control_gets_at_least_half and bool(study.guardrails or harm)


def search_steps(study: Study, measure_baseline: bool, trial: int = 0) -> list[Step]:
    """The trial's samples, split evenly over the rollout's shares, or over blocks that take turns with the baseline."""
    samples, seconds = study.sampling.max_samples, study.sampling.min_seconds
    shares = study.rollout.steps[:samples]
    sizes = _even_parts(samples, len(shares))
    if study.sampling.is_adaptive:
        early = [min(size, EARLY_STEP) for size in sizes[:-1]]
        sizes = [*early, samples - sum(early)]
    steps = [
        _step(study, share, size, 0, seconds / len(shares), warms_up=not index)
        for index, (share, size) in enumerate(zip(shares, sizes, strict=True))
    ]
    if blocks := min(study.rollout.blocks, samples):
        # The blocks grow, so that the first comparison with the baseline comes after few events.
        ends = np.cumsum(BLOCK_GROWTH ** np.arange(blocks))
        sizes = (1 + np.diff(np.rint((samples - blocks) * ends / ends[-1]), prepend=0)).astype(int).tolist()
        steps = _switchback(study, trial, [(size, seconds * size / samples) for size in sizes])
    return [_step(study, 0, 0, study.sampling.baseline_samples, seconds), *steps] if measure_baseline else steps


def confirmation_steps(study: Study, trial: int, counts: Sequence[int]) -> list[Step]:
    """`counts` has each arm's events at each look. A fixed test has one."""
    samples, seconds = counts[-1], study.confirmation_seconds
    if study.rollout.splits_traffic:
        # The candidate has passed the rollout already, and an even split gives the test the most power.
        share, sizes = min(study.rollout.steps[-1], 0.5), np.diff(counts, prepend=0).tolist()
        steps = [_step(study, share, each, each, seconds, warms_up=not index) for index, each in enumerate(sizes)]
        looks = set(range(len(steps)))
    else:
        blocks = min(study.promotion.blocks, samples)
        sizes = _even_parts(samples, blocks)
        steps = _switchback(study, trial, [(each, seconds / blocks / 2) for each in sizes])
        pairs = np.clip(np.searchsorted(np.cumsum(sizes), counts) + 1, min(FIRST_LOOK_PAIRS, blocks), blocks)
        looks = set((2 * pairs - 1).tolist())
    return [each.model_copy(update={"look": index in looks and len(looks) > 1}) for index, each in enumerate(steps)]


def _switchback(study: Study, trial: int, blocks: list[tuple[int, float]]) -> list[Step]:
    """Gives each arm each block of events and seconds, in random order, so that drift cannot pass for a difference."""
    random = np.random.default_rng([study.seed, trial])
    steps: list[Step] = []
    for size, seconds in blocks:
        for share in random.permutation(2).tolist():
            switches = not steps or steps[-1].share != share
            steps.append(_step(study, share, size * share, size * (1 - share), seconds, switches))
    return steps


def _step(study: Study, share: float, candidate: int, control: int, seconds: float, warms_up: bool = True) -> Step:
    events, time = (study.sampling.warmup, study.sampling.warmup_seconds) if warms_up else (0, 0.0)
    return Step(share=share, candidate=candidate, control=control, warmup=events, warmup_seconds=time, seconds=seconds)


def _even_parts(total: int, parts: int) -> list[int]:
    return [total * (part + 1) // parts - total * part // parts for part in range(parts)]
