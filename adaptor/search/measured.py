"""What a search has measured, a row for each configuration, as a surface takes it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.search.base import History
from adaptor.search.space import Space
from adaptor.stats.summary import Summary
from adaptor.study.situations import Key, key_of

BORROWED = 4
"""The degrees of freedom that a trial's variance borrows from the other trials."""


@dataclass(frozen=True, slots=True)
class Measured:
    rows: Floats
    values: Floats
    """On the tested scale."""
    noise: Floats | None
    """The variance of each value. None if single events cannot tell."""


def summaries_of(history: History) -> dict[Key, Summary]:
    """Of each configuration that has a value. An aborted trial has one, from fewer events."""
    pooled: dict[Key, Summary] = defaultdict(Summary)
    if history.control.count:
        pooled[key_of(history.baseline)] += history.control
    for trial in history.trials:
        if trial.summary.count:
            pooled[key_of(trial.configuration)] += trial.summary
    return dict(pooled)


def measured_in(space: Space, history: History) -> Measured:
    pooled = summaries_of(history)
    rows = space.positions([dict(key) for key in pooled])
    values = np.array([summary.mean for summary in pooled.values()])
    counts = np.array([summary.count for summary in pooled.values()])
    if not (counts > 1).any():
        return Measured(rows, values, None)
    own = np.array([summary.variance or 0.0 for summary in pooled.values()])
    # A few events may agree by chance, so a small variance is drawn toward the usual one.
    drawn = ((counts - 1) * own + BORROWED * np.median(own[counts > 1])) / (counts - 1 + BORROWED)
    noise = dict(zip(pooled, np.maximum(own, drawn) / counts, strict=True))
    for trial in history.trials:
        # A trial that was corrected by its control has the control's noise too.
        if trial.variance and trial.summary.count == pooled.get(key := key_of(trial.configuration), Summary()).count:
            noise[key] = max(noise[key], trial.variance)
    return Measured(rows, values, np.array(list(noise.values())))
