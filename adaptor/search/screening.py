"""The first trials of a search without knowledge: the baseline, a step away, and if that is worse a step back."""

from __future__ import annotations

import numpy as np

from adaptor.core.configuration import Configuration
from adaptor.search.base import History, TrialOutcome
from adaptor.search.space import Space
from adaptor.study import Study
from adaptor.study.situations import hashable_key

MAX_ATTEMPTS = 20
STEP_LENGTH = 0.25
SWITCH_RATE = 0.4
"""The probability that a step draws a new value for a categorical or two-valued parameter."""
MIN_BUDGET_FOR_BASELINE = 8
"""From this budget on, one trial measures the baseline if no control does."""


def needs_baseline(study: Study, space: Space, history: History, budget: int) -> bool:
    """Whether to spend a trial on the baseline. That trial cannot do harm, and harm is measured against it."""
    has_control = study.rollout.splits_traffic or study.guardrails
    is_open = space.can_try(history.baseline) and hashable_key(history.baseline) not in history.excluded()
    return is_open and not has_control and budget >= MIN_BUDGET_FOR_BASELINE


def next_step(study: Study, space: Space, history: History, budget: int) -> Configuration | None:
    """The next screening trial, or None once the screening is over."""
    if not history.trials and needs_baseline(study, space, history, budget):
        return history.baseline
    steps = [trial for trial in history.trials if trial.configuration != history.baseline]
    if len(steps) > 1 or (steps and not _was_worse(study, history, steps[0])):
        return None
    random, excluded = history.random(study.seed), history.excluded() | {hashable_key(history.baseline)}
    start = space.positions([history.baseline])[0]
    length = np.maximum(STEP_LENGTH, [1 / (axis.size - 1) for axis in space.axes])
    for attempt in range(MAX_ATTEMPTS):
        move = length * random.choice([-1, 1], len(start))
        move = np.where(np.abs(start + move - 0.5) <= 0.5 + 1e-9, move, -move)
        if steps and attempt < MAX_ATTEMPTS / 2:
            move = length * np.sign(start - space.positions([steps[0].configuration])[0])
        switched = np.where(random.random(len(start)) < SWITCH_RATE, (start + random.random(len(start))) % 1, start)
        for row in space.legal(np.where(space.ordered, start + move, switched)[None], random):
            for step in space.nearest([space.configuration(row, history.baseline)], study.baseline):
                if hashable_key(step) not in excluded:
                    return step
    return None


def _was_worse(study: Study, history: History, step: TrialOutcome) -> bool:
    """Whether the step was worse than the baseline. It counts as worse if either was not measured."""
    baseline = sum((t.summary for t in history.trials if t.configuration == history.baseline), history.control)
    if step.status != "completed" or not baseline.count:
        return True
    return study.objective.sign * (step.summary.mean - baseline.mean) > 0
