"""The rollout schedule: the steps of a trial, each with its share of the traffic and its number of events."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from adaptor.core.configuration import Configuration
from adaptor.loop.analyze.cost_check import look_level
from adaptor.loop.knowledge.journal import QueuedTrial, Stamp, Step, TrialStarted
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.plan.confirmation_size import confirmation_size, look_counts
from adaptor.search.base import Proposal
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.study import Study
from adaptor.study.goals import events_for_tests, largest_useful_minimum

EARLY_STEP = 30
"""The most candidate events at each share but the last, in a trial that has no fixed size."""
BREACHES_PER_BASELINE = 4
EXPOSED_PER_BASELINE_EVENT = 4
"""Without a control, small trials have the baseline measured again at these intervals."""
BLOCK_GROWTH = 1.4
FIRST_LOOK_PAIRS = 8
"""Where the arms take turns, a sequential confirmation has at least this many pairs of blocks."""


def start_trial(
    state: StudyState, wanted: Proposal | QueuedTrial, at: Stamp, recheck: bool = False, size: int | None = None
) -> TrialStarted:
    """`size` is the candidate's events in a search trial, where adaptor sizes those."""
    study, trial = state.study, len(state.trials) + 1
    confirms, job = wanted.phase == "confirmation", wanted if isinstance(wanted, QueuedTrial) else None
    if confirms and study.confirms_sequentially and not state.round.offers:
        steps = confirmation_steps(study, trial, look_counts(study, confirmation_size(state, recheck)))
    elif confirms:
        steps = confirmation_steps(study, trial, [study.confirmation_samples])
    else:
        lacking = _lacking(state, wanted.configuration) if size else None
        steps = search_steps(study, size or study.sampling.max_samples, trial, lacking)
        steps = [baseline_step(study, events), *steps] if (events := baseline_events(state, size or 0)) else steps
    if confirms and not recheck:
        unpassed = compress(study.rollout.steps, _lacking(state, wanted.configuration))
        steps = with_ramp(study, steps, list(unpassed))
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
    return baseline_events(state) > 0


def baseline_events(state: StudyState, size: int = 0) -> int:
    """The events of the baseline alone with which the next trial begins, if it has this size."""
    study, search = state.study, state.current_search
    if not measures_baseline_first(study, state.run.harm):
        return 0
    wanted = first = first_baseline_events(study)
    if search.pooled:
        # The baseline may be over the limit itself, and only have been lucky.
        wanted *= 1 + len(search.pooled.breaches) // BREACHES_PER_BASELINE
    if search.pooled and state.run.harm:
        # The error of the baseline's mean counts once for each of the candidates' events.
        wanted = max(wanted, (search.exposed_events + size) // EXPOSED_PER_BASELINE_EVENT)
    return max(wanted - search.control.count, first) if search.control.count < wanted else 0


def first_baseline_events(study: Study) -> int:
    return max(study.baseline_samples, fewest_events(study) if study.allocates_events else 0)


def baseline_step(study: Study, events: int) -> Step:
    return _step(study, 0, 0, events, study.sampling.min_seconds)


def measures_baseline_first(study: Study, harm: float | None) -> bool:
    """Whether the baseline is measured alone first, as a guardrail or a cap on harm needs with a small control."""
    return not study.rollout.control_gets_at_least_half and bool(study.guardrails or harm)


def fewest_events(study: Study) -> int:
    """The smallest trial that the goals and the rollout allow, where adaptor sizes the trials."""
    shares, for_goals = len(study.rollout.steps), events_for_tests(study)
    if study.source_costs.default_samples and for_goals <= 2:
        for_goals = 1
    # A trial that lasts long in any case goes through every share.
    for_shares = 1 + (shares - 1) * (_events_to_pass(study) if study.sampling.min_seconds else 1)
    return int(min(max(for_goals, for_shares, study.rollout.blocks), largest_useful_minimum(study)))


def search_steps(study: Study, samples: int, trial: int = 0, lacking: Sequence[int] | None = None) -> list[Step]:
    """The trial's samples, split over the rollout's shares, or over blocks that take turns with the baseline.

    `lacking` has the events that a repeated configuration still needs to pass each share but the last.
    """
    seconds, shares = study.sampling.min_seconds, study.rollout.steps
    if study.allocates_events:
        sizes = _ramp(samples, [_events_to_pass(study)] * (len(shares) - 1) if lacking is None else lacking)
    else:
        sizes = _even_parts(samples, min(len(shares), samples))
    if study.sampling.is_adaptive:
        early = [min(size, EARLY_STEP) for size in sizes[:-1]]
        sizes = [*early, samples - sum(early)]
    used = [(share, size) for share, size in zip(shares, sizes, strict=False) if size]
    steps = [
        _step(study, share, size, 0, seconds / len(used), warms_up=not index)
        for index, (share, size) in enumerate(used)
    ]
    if blocks := min(study.rollout.blocks, samples):
        # The blocks grow, so that the first comparison with the baseline comes after few events.
        ends = np.cumsum(BLOCK_GROWTH ** np.arange(blocks))
        sizes = (1 + np.diff(np.rint((samples - blocks) * ends / ends[-1]), prepend=0)).astype(int).tolist()
        steps = _switchback(study, trial, [(size, seconds * size / samples) for size in sizes])
    return steps


def expected_events(steps: Sequence[Step], rate: float) -> float:
    """How many events the steps are expected to take, in both arms together. `rate` is in events per second."""
    return sum(
        max(
            max(step.warmup / share, step.warmup_seconds * rate) + max(count / share, step.seconds * rate)
            for count, share in ((step.candidate, step.share), (step.control, 1 - step.share))
            if count
        )
        for step in steps
    )


def scored_events(steps: Sequence[Step]) -> float:
    """The same for a search trial, without its warm-up and its minimum time."""
    return sum(step.candidate / step.share if step.share else step.control for step in steps)


def _events_to_pass(study: Study) -> int:
    """A guardrail needs the events of one look. Without one, a small share only has to show that a candidate runs."""
    return LOOK_EVERY if study.guardrails else 1


def _lacking(state: StudyState, configuration: Configuration) -> list[int]:
    """The events that a configuration still needs to pass each share but the last."""
    early, needed = state.study.rollout.steps[:-1], _events_to_pass(state.study)
    if not early or configuration == state.baseline:
        return [0] * len(early)
    had = state.current_search.events_by_share(configuration)
    return [max(needed - sum(count for at, count in had if at >= share), 0) for share in early]


def _ramp(samples: int, lacking: Sequence[int]) -> list[int]:
    """The candidate's events at each share. A trial that is too small to pass a share stays there."""
    even, sizes = min(samples // (len(lacking) + 1), max(samples // 10, LOOK_EVERY), EARLY_STEP), list[int]()
    for needed in lacking:
        # Most events of a small share go to the control, and a step that is too short for a look protects nobody.
        sizes.append(min(even if needed and even >= LOOK_EVERY else needed, samples - sum(sizes)))
    return [*sizes, samples - sum(sizes)]


def with_ramp(study: Study, confirmation: list[Step], unpassed: Sequence[float]) -> list[Step]:
    """Begins a confirmation with the smaller shares that its candidate has not passed in the search's small trials."""
    shares = [each for each in unpassed if study.allocates_events and each < confirmation[0].share]
    ramp = [_step(study, each, EARLY_STEP, 0, 0.0, warms_up=not index) for index, each in enumerate(shares)]
    return [*ramp, *confirmation]


def confirmation_steps(study: Study, trial: int, counts: Sequence[int]) -> list[Step]:
    """`counts` has each arm's events at each look. A fixed test has one."""
    samples, seconds = counts[-1], study.confirmation_seconds
    if study.rollout.splits_traffic:
        # The candidate has passed the smaller shares by now, and an even split gives the test the most power.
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
