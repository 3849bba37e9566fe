"""Generating the candidate positions among which a proposal is chosen."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.search.space import Space

MAX_ENUMERATED = 2000
"""A space of up to this many configurations is searched in full."""
SAMPLE_SIZE = 500
POINTS_PER_AXIS = 21


def is_enumerable(space: Space) -> bool:
    return space.recorded is not None or space.size <= MAX_ENUMERATED


def around(space: Space, centre: Floats, random: np.random.Generator) -> Floats:
    """All positions of a small space, or else a sample around the centre.

    The sample varies each parameter alone, a few parameters at a time, and all of them at once.
    """
    if space.recorded is not None:
        rows = space.recorded_positions
        if len(rows) <= MAX_ENUMERATED:
            return rows
        order = random.permutation(len(rows))
        near = order[np.argsort(np.abs(rows[order] - centre).sum(axis=1), kind="stable")]
        return rows[np.union1d(near[:SAMPLE_SIZE], order[:SAMPLE_SIZE])]
    if is_enumerable(space):
        grids = np.meshgrid(*(space.levels(column, MAX_ENUMERATED) for column in range(len(centre))), indexing="ij")
        rows = space.normalised(np.column_stack([grid.ravel() for grid in grids])) if grids else centre[None]
        return rows[space.within(rows)]
    lines = []
    for column in range(len(centre)):
        values = space.levels(column, POINTS_PER_AXIS)
        lines.append(np.tile(centre, (len(values), 1)))
        lines[-1][:, column] = values
    sampled = _random_steps(space, np.tile(centre, (SAMPLE_SIZE, 1)), (0.05, 0.2, 0.5), (2, 3, 5, len(centre)), random)
    # Sampling beyond the range and clipping gives the ends more weight. The best value is often at an end.
    anywhere = random.uniform(-0.1, 1.1, (SAMPLE_SIZE // 5, len(centre)))
    # The kernel's time grows with the number of distinct values, and `perturbed` refines them later.
    sampled = np.vstack([sampled, anywhere])
    coarse = np.round(sampled * (POINTS_PER_AXIS - 1)) / (POINTS_PER_AXIS - 1)
    is_fine = np.array([axis.ordered and axis.size > 2 * POINTS_PER_AXIS for axis in space.axes]) & (sampled != centre)
    return _distinct(space.legal(np.vstack([*lines, np.where(is_fine, coarse, sampled)]), random))


def perturbed(space: Space, rows: Floats, random: np.random.Generator) -> Floats:
    """Small random changes to these rows."""
    starts = rows[random.integers(len(rows), size=SAMPLE_SIZE // 4)]
    return _distinct(space.legal(_random_steps(space, starts, (0.02, 0.1, 0.3), (1, 2), random), random))


def _distinct(rows: Floats) -> Floats:
    return rows[list({row.tobytes(): at for at, row in enumerate(rows)}.values())]


def _random_steps(
    space: Space, starts: Floats, lengths: Sequence[float], counts: Sequence[int], random: np.random.Generator
) -> Floats:
    rows, width = starts.shape
    sizes = np.array([axis.size for axis in space.axes], dtype=float)
    # A step that is shorter than the distance to the next value would be rounded away.
    steps = random.normal(size=starts.shape) * np.maximum(random.choice(lengths, (rows, 1)), 1 / sizes)
    levels = np.minimum(sizes, 2**31)
    others = (np.round(starts * (levels - 1)) + random.integers(1, levels.astype(int), starts.shape)) % levels
    moves = random.random(starts.shape) < random.choice(counts, (rows, 1)) / width
    return np.where(moves, np.where(space.ordered, starts + steps, others / (levels - 1)), starts)
