"""Forms a group of trials from the front of the queue, and divides each step's share between them."""

from __future__ import annotations

from itertools import accumulate

from adaptor.loop.knowledge.journal import Entry, Membership, Stamp, TrialStarted
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.plan.allowance import EventBudget
from adaptor.loop.plan.rollout_schedule import must_measure_baseline, start_trial


def group_size(state: StudyState) -> int:
    """The most trials that may start together now."""
    alone = state.serves_one_candidate or state.run.workers > 1 or must_measure_baseline(state)
    return 1 if alone or not state.study.rollout.splits_traffic else state.run.candidates


def planned_from_queue(
    state: StudyState, count: int, events: EventBudget | None, at: Stamp
) -> tuple[list[TrialStarted], EventBudget | None]:
    """Plans the queue's first jobs as if each ran alone, as far as the events last. Also returns what they leave."""
    trials = []
    for job in state.current_search.queue[:count]:
        if events and events.is_spent:
            break
        trials.append(start_trial(state, job, at, size=events.size_of(job) if events else None))
        events = events and events.after(trials[-1])
    return trials, events


def started_together(planned: list[TrialStarted]) -> list[Entry]:
    """Starts the first trial, with other configurations that go through the same shares. The rest stay queued."""
    first, trials = planned[0], list[TrialStarted]()
    if not first.steps[0].share:  # It measures the baseline first, which leaves no share to divide.
        return [first]
    for each in planned:
        # A repeat waits for the trial before it, which may be aborted, or let it skip a share.
        if _schedule(each) == _schedule(first) and each.configuration not in [one.configuration for one in trials]:
            trials.append(each)
    if len(trials) == 1:
        return [first]
    # In proportion to their sizes, so that they finish together.
    sizes = [sum(step.candidate + step.warmup for step in each.steps) for each in trials]
    members = [
        Membership(group=first.trial, start=before / sum(sizes), portion=size / sum(sizes))
        for size, before in zip(sizes, accumulate(sizes, initial=0), strict=False)
    ]
    return [
        each.model_copy(update={"trial": first.trial + index, "member": member})
        for index, (each, member) in enumerate(zip(trials, members, strict=True))
    ]


def _schedule(started: TrialStarted) -> list[tuple[float, ...]]:
    """All of a trial's steps but their sizes. Members that agree in it score the same events of the control."""
    return [(step.share, step.warmup, step.warmup_seconds) for step in started.steps]
