"""One batch: a subsample biased toward good configurations, and from it the best by ALC, one after the other."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.stats.trees import Forest
from adaptor.stats.trees.particles import NodeIndices

CAUTION = 6
"""A configuration counts by this power of the chance that its trial goes well."""


def weighted_sample(log_weights: Floats, count: int, random: np.random.Generator) -> NodeIndices:
    """Without replacement."""
    return np.argsort(-(log_weights + random.gumbel(size=len(log_weights))), kind="stable")[:count]


def impute(forest: Forest, rows: Floats) -> None:
    """The forest takes its own predictions for measurements."""
    forest.learn(rows, forest.predict(rows)[0])


def most_informative(forest: Forest, rows: Floats, weights: Floats, worth: Floats, count: int) -> list[int]:
    """Each choice is imputed before the next, so the forest is of no use afterwards: pass a copy.

    `weights` says how much the variance at each row matters, and `worth` discounts a row as a choice.
    """
    chosen: list[int] = []
    for _ in range(min(count, len(rows))):
        scores = forest.alc(rows, weights) * worth
        scores[chosen] = -np.inf
        chosen.append(int(scores.argmax()))
        impute(forest, rows[chosen[-1:]])
    return chosen
