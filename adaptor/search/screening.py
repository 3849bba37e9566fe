"""The first trials of a search that knows nothing: the baseline, and a few steps away from it."""

from __future__ import annotations

import numpy as np

from adaptor.directive import Configuration
from adaptor.search.base import History
from adaptor.search.space import Space
from adaptor.study import Study
from adaptor.study.situations import key_of

STEPS = 2
STRIDE = 0.25
SWITCHED = 0.4
"""The part of the names and switches that a step changes."""
AFFORDS_BASELINE = 8
"""The budget from which a trial goes to the baseline, if nothing else measures it."""


def needs_baseline(study: Study, space: Space, history: History, budget: int) -> bool:
    """It is the one trial that cannot hurt, and harm is reckoned from it."""
    watched = study.rollout.splits_traffic or study.guardrails
    offered = space.held is None or history.baseline in space.held
    return not watched and offered and budget >= AFFORDS_BASELINE and key_of(history.baseline) not in history.spent()


def next_step(study: Study, space: Space, history: History, budget: int) -> Configuration | None:
    if not history.trials and needs_baseline(study, space, history, budget):
        return history.baseline
    taken = sum(trial.configuration != history.baseline for trial in history.trials)
    if taken >= STEPS:
        return None
    random, spent = history.random(study.seed), history.spent() | {key_of(history.baseline)}
    start = space.positions([history.baseline])[0]
    sizes = np.array([axis.size for axis in space.axes], dtype=float)
    for _ in range(20):
        stride = np.maximum(STRIDE, 1 / (sizes - 1)) * random.choice([-1, 1], len(start))
        stepped = np.where(np.abs(start + stride - 0.5) <= 0.5 + 1e-9, start + stride, start - stride)
        switched = np.where(random.random(len(start)) < SWITCHED, (start + random.random(len(start))) % 1, start)
        for row in space.legal(np.where(space.ordered, stepped, switched)[None], random):
            for step in space.nearest([space.configuration(row, history.baseline)], history.baseline):
                if key_of(step) not in spent:
                    return step
    return None
