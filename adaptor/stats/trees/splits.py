"""The prior over trees, and the splits that a grow move chooses among."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.stats.trees.leaves import Leaves, Moments
from adaptor.stats.trees.particles import NodeIndices

ALPHA, BETA = 0.95, 1.0
MIN_LEAF_SIZE = 1


def split_probability(depth: NodeIndices) -> Floats:
    """The prior probability that a node at this depth is split."""
    return np.asarray(ALPHA * (1.0 + depth) ** -BETA)


def leaf_score(leaves: Leaves, points: Moments, depth: NodeIndices) -> Floats:
    return np.asarray(np.log1p(-split_probability(depth)) + leaves.evidence(points))


def choose(scores: Floats, random: np.random.Generator) -> NodeIndices:
    """Draws a column for each row, with probability proportional to the exponential of its score."""
    return np.asarray((scores + random.gumbel(size=scores.shape)).argmax(axis=1))


@dataclass(frozen=True, slots=True)
class Splits:
    """One proposed split for each of several leaves."""

    column: NodeIndices
    threshold: Floats
    sides: tuple[Moments, Moments]
    evidence: Floats
    """The log marginal likelihood of the two sides, averaged over the splits tried; minus infinity if none exists."""
    goes_right: Mask
    """Whether each point goes to the right child."""


def draw_splits(
    leaves: Leaves, owners: NodeIndices, rows: Floats, values: Floats, random: np.random.Generator
) -> Splits:
    """Tries a uniform threshold in every column, and draws one of them by its evidence.

    `owners` numbers each point's leaf, from 0 and in order.
    """
    sizes = np.bincount(owners)
    starts, each = np.cumsum(sizes) - sizes, np.arange(len(sizes))
    low, high = np.minimum.reduceat(rows, starts), np.maximum.reduceat(rows, starts)
    thresholds = low + random.random(low.shape) * (high - low)
    right = rows > thresholds.repeat(sizes, axis=0)

    # Sums are taken about each leaf's own mean, to avoid cancellation.
    centre = np.add.reduceat(values, starts) / sizes
    deviations = values - centre[owners]
    ones = right.astype(float)
    count, total = np.add.reduceat(ones, starts), np.add.reduceat(ones * deviations[:, None], starts)
    squares = np.add.reduceat(ones * (deviations * deviations)[:, None], starts)
    all_squares = np.add.reduceat(deviations * deviations, starts)[:, None]
    sides = (
        _moments(sizes[:, None].astype(float) - count, -total, all_squares - squares, centre),
        _moments(count, total, squares, centre),
    )

    possible = np.minimum(sides[0].size, sides[1].size) >= MIN_LEAF_SIZE
    scores = np.where(possible, leaves.evidence(sides[0]) + leaves.evidence(sides[1]), -np.inf)
    evidence = np.logaddexp.reduce(scores, axis=1) - np.log(np.maximum(possible.sum(axis=1), 1))
    column = choose(scores, random)
    first, second = (Moments(*(part[each, column] for part in side)) for side in sides)
    goes_right = right[np.arange(len(owners)), column[owners]]
    return Splits(column, thresholds[each, column], (first, second), evidence, goes_right)


def _moments(count: Floats, total: Floats, squares: Floats, centre: Floats) -> Moments:
    shift = total / np.maximum(count, 1)
    return Moments(count, centre[:, None] + shift, np.maximum(squares - total * shift, 0))
