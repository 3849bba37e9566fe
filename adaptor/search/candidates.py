"""The positions among which a proposal is chosen."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.search.space import Space, spaced_values

LISTED = 2000
"""A space of up to this many configurations is searched in full."""
SAMPLED = 1000
SWEEP = 21


def is_enumerable(space: Space) -> bool:
    return space.recorded is not None or space.size <= LISTED


def around(space: Space, centre: Floats, random: np.random.Generator) -> Floats:
    """All that there are, or a sample: each parameter alone, a few of them at a time, and all at once."""
    if space.recorded is not None:
        rows = space.recorded_positions
        if len(rows) <= LISTED:
            return rows
        order = random.permutation(len(rows))
        near = order[np.argsort(np.abs(rows[order] - centre).sum(axis=1), kind="stable")]
        return rows[np.union1d(near[:SAMPLED], order[:SAMPLED])]
    if is_enumerable(space):
        grids = np.meshgrid(*(_sweep(space, column, LISTED) for column in range(len(centre))), indexing="ij")
        rows = np.column_stack([grid.ravel() for grid in grids]) if grids else centre[None]
        return rows[space.within(rows)]
    sweeps = []
    for column in range(len(centre)):
        values = _sweep(space, column, SWEEP)
        sweeps.append(np.tile(centre, (len(values), 1)))
        sweeps[-1][:, column] = values
    sampled = _steps(space, np.tile(centre, (SAMPLED, 1)), (0.05, 0.2, 0.5), (2, 3, 5, len(centre)), random)
    # Reaching past the ends gives them their share: the best value is often one of them.
    anywhere = random.uniform(-0.1, 1.1, (SAMPLED // 5, len(centre)))
    return space.legal(np.vstack([*sweeps, sampled, anywhere]), random)


def perturbed(space: Space, rows: Floats, random: np.random.Generator) -> Floats:
    """Small changes to promising rows."""
    starts = rows[random.integers(len(rows), size=SAMPLED // 4)]
    return space.legal(_steps(space, starts, (0.02, 0.1, 0.3), (1, 2), random), random)


def _sweep(space: Space, column: int, points: int) -> Floats:
    axis = space.axes[column]
    return np.array([axis.position(value) for value in spaced_values(axis, points)])


def _steps(
    space: Space, starts: Floats, lengths: Sequence[float], counts: Sequence[int], random: np.random.Generator
) -> Floats:
    rows, width = starts.shape
    sizes = np.array([axis.size for axis in space.axes], dtype=float)
    # A step shorter than the way to the next value would be no step.
    steps = random.normal(size=starts.shape) * np.maximum(random.choice(lengths, (rows, 1)), 1 / sizes)
    levels = np.minimum(sizes, 2**31)
    others = (np.round(starts * (levels - 1)) + random.integers(1, levels.astype(int), starts.shape)) % levels
    moves = random.random(starts.shape) < random.choice(counts, (rows, 1)) / width
    return np.where(moves, np.where(space.ordered, starts + steps, others / (levels - 1)), starts)
