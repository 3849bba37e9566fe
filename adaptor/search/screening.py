"""The first trials of a search that knows nothing: the baseline, a step away from it, and perhaps one the other way."""

from __future__ import annotations

import numpy as np

from adaptor.core.configuration import Configuration
from adaptor.search.base import History, TrialOutcome
from adaptor.search.space import Space
from adaptor.study import Study
from adaptor.study.situations import key_of

ATTEMPTS = 20
STRIDE = 0.25
SWITCHED = 0.4
"""The part of the names and switches that a step changes."""
AFFORDS_BASELINE = 8
"""The budget from which a trial goes to the baseline, if nothing else measures it."""


def needs_baseline(study: Study, space: Space, history: History, budget: int) -> bool:
    """It is the one trial that cannot hurt, and harm is reckoned from it."""
    watched = study.rollout.splits_traffic or study.guardrails
    offered = space.can_try(history.baseline)
    return not watched and offered and budget >= AFFORDS_BASELINE and key_of(history.baseline) not in history.spent()


def next_step(study: Study, space: Space, history: History, budget: int) -> Configuration | None:
    if not history.trials and needs_baseline(study, space, history, budget):
        return history.baseline
    steps = [trial for trial in history.trials if trial.configuration != history.baseline]
    if len(steps) > 1 or (steps and not _was_worse(study, history, steps[0])):
        return None
    random, spent = history.random(study.seed), history.spent() | {key_of(history.baseline)}
    start = space.positions([history.baseline])[0]
    stride = np.maximum(STRIDE, [1 / (axis.size - 1) for axis in space.axes])
    for attempt in range(ATTEMPTS):
        way = stride * random.choice([-1, 1], len(start))
        way = np.where(np.abs(start + way - 0.5) <= 0.5 + 1e-9, way, -way)
        if steps and attempt < ATTEMPTS / 2:
            way = stride * np.sign(start - space.positions([steps[0].configuration])[0])
        switched = np.where(random.random(len(start)) < SWITCHED, (start + random.random(len(start))) % 1, start)
        for row in space.legal(np.where(space.ordered, start + way, switched)[None], random):
            for step in space.nearest([space.configuration(row, history.baseline)], study.baseline):
                if key_of(step) not in spent:
                    return step
    return None


def _was_worse(study: Study, history: History, step: TrialOutcome) -> bool:
    """Or may have been, if the baseline has not been measured."""
    baseline = sum((t.summary for t in history.trials if t.configuration == history.baseline), history.control)
    if step.status != "completed" or not baseline.count:
        return True
    return study.objective.sign * (step.summary.mean - baseline.mean) > 0
