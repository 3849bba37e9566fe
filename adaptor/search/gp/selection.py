"""Selects the parameters that the loss depends on, by the evidence for processes on nested subsets of them.

A process on all parameters spreads a gain over every parameter that happened to change with it. `relevance.py`
averages over all subsets instead, which takes seconds.
"""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.arrays import Integers, Mask
from adaptor.search.gp.fit import Fit, fit
from adaptor.search.gp.kernel import Kernel
from adaptor.search.gp.settings import GP
from adaptor.search.training_data import KnowledgeData, TrainingData

SUBSET_GROWTH = 1.4


def selected_columns(ordered: tuple[bool, ...], data: TrainingData, knowledge: KnowledgeData) -> Mask:
    """The subset with the highest posterior, if every size of subset is equally likely beforehand."""
    known = knowledge.data
    groups, values = np.append(np.zeros(len(data.values)), knowledge.situation), np.append(data.values, known.values)
    for group in np.unique(groups):
        values[groups == group] -= values[groups == group].mean()
    pooled = TrainingData(np.vstack([data.rows, known.rows]), values, np.append(data.noise, known.noise))
    width, scale = len(ordered), pooled.spread() or 1.0
    pooled, levels = pooled.scaled(scale, values / scale), GP.level_variance * (groups[:, None] == groups)

    def fitted(columns: Integers) -> Fit:
        part = TrainingData(pooled.rows[:, columns], pooled.values, pooled.noise)
        return fit(Kernel.prior(tuple(ordered[at] for at in columns)), part, levels)

    # Backward elimination. Each fit ranks the remaining parameters anew, without the noise of those that have gone.
    columns, scored = np.arange(width), []
    while len(columns):
        found = fitted(columns)
        scored.append((found.log_posterior - math.log(math.comb(width, len(columns))), columns))
        ranked = columns[np.argsort(-found.kernel.inverse_squared_lengths, kind="stable")]
        columns = ranked[: min(round(len(columns) / SUBSET_GROWTH), len(columns) - 1)]
    return np.isin(np.arange(width), max(scored, key=lambda pair: pair[0])[1])
