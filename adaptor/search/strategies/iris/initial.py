"""The initial points: the corners of the space, and then those that split the guessed response evenly."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from itertools import combinations, count, product, starmap

import numpy as np
from scipy.spatial import KDTree

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.strategies.iris.guess import Guess
from adaptor.search.strategies.iris.projection import Projection
from adaptor.search.strategies.iris.simplices import TOLERANCE, Mesh
from adaptor.study.situations import Key, hashable_key

INITIAL_SHARE = 0.75
DIRECTIONS = 500
STEPS_ALONG_A_LINE = 4096
STEPS_ALONG_AN_EDGE = 128

Response = Callable[[Floats], Floats]


def default_count(width: int, budget: int) -> int:
    """The number of initial points: the paper's 3^d, or the corners and the centre if the budget is too small."""
    available = int(INITIAL_SHARE * budget)
    return int(3**width if 3**width <= available else max(min(2**width + 1, available), width + 1))


def initial_points(projection: Projection, wanted: int, guess: Guess | None, alpha: float) -> list[Configuration]:
    rows = _corners(projection, wanted)
    if guess and rows.shape[1] == 1 and len(rows) == 2:
        along = _even_steps(guess.function(), rows[0], rows[1], wanted - 1, STEPS_ALONG_A_LINE)[1]
        rows = _add_farthest(rows, projection.snapped(along), wanted)
    elif guess:
        rows = _split_edges(projection, guess.function(), rows, wanted, alpha)
    if len(rows) < wanted:
        rows = _add_farthest(rows, projection.snapped(_grid(rows, wanted)), wanted)
    chosen: dict[Key, Configuration] = {}
    for row in rows:
        if found := projection.first_available([row], set()):
            chosen[hashable_key(found)] = found
    return list(chosen.values())


def _corners(projection: Projection, max_count: int) -> Floats:
    """The positions that lie farthest in some direction. The first few span every dimension."""
    pool, width = projection.pool, len(projection.space.names)
    directions = projection.random().normal(size=(DIRECTIONS, width))
    if 2**width <= 2 * max_count:
        directions = np.vstack([directions, list(product((-1, 1), repeat=width))])
    corners = np.unique(pool[[(pool @ direction).argmax() for direction in directions]], axis=0)
    chosen, offsets = [0], corners - corners[0]
    while len(chosen) < max_count and (lengths := np.linalg.norm(offsets, axis=1)).max() > TOLERANCE:
        chosen.append(int(lengths.round(9).argmax()))
        direction = offsets[chosen[-1]] / lengths[chosen[-1]]
        offsets = offsets - np.outer(offsets @ direction, direction)
    return _add_farthest(corners[chosen], corners, max_count)


def _add_farthest(rows: Floats, candidates: Floats, wanted: int) -> Floats:
    """Farthest-point sampling: adds the candidate farthest from all rows so far, until there are `wanted` rows."""
    distances = KDTree(rows).query(candidates)[0]
    added: list[Floats] = []
    while len(rows) + len(added) < wanted and distances.max(initial=0) > TOLERANCE:
        added.append(candidates[distances.round(9).argmax()])
        distances = np.minimum(distances, np.linalg.norm(candidates - added[-1], axis=1))
    return np.vstack([rows, *added])


def _grid(corners: Floats, wanted: int) -> Floats:
    """An evenly spaced grid, which splits a linear response evenly. With few points, only the centre."""
    width = corners.shape[1]
    if wanted <= 2**width + 1 and width > 1:
        return np.asarray((corners.min(axis=0) + corners.max(axis=0))[None] / 2)
    points = next(points for points in count(2) if points**width >= wanted)
    return np.array(list(product(*np.linspace(corners.min(axis=0), corners.max(axis=0), points).T)))


def _even_steps(response: Response, start: Floats, end: Floats, parts: int, steps: int) -> tuple[float, Floats]:
    """The total variation of the response along a line, and the positions that cut it into equal parts."""
    along = np.linspace(0, 1, steps + 1)
    variation = np.append(0, np.abs(np.diff(response(start + along[:, None] * (end - start)))).cumsum())
    cuts = np.interp(np.arange(1, parts) / parts * variation[-1], variation, along) if variation[-1] else along[:0]
    return float(variation[-1]), start + cuts[:, None] * (end - start)


def _split_edges(projection: Projection, response: Response, rows: Floats, wanted: int, alpha: float) -> Floats:
    """Adds points by halving the edge with the highest gain. A simplex's range is that of one of its edges."""

    @cache
    def halved(first: int, second: int) -> tuple[float, Floats]:
        change, middle = _even_steps(response, rows[first], rows[second], 2, STEPS_ALONG_AN_EDGE)
        return change, projection.snapped(middle)

    while len(rows) < wanted:
        mesh = Mesh.of(rows, projection.random())
        splits = [
            (size**alpha * change ** (1 - alpha), change, middle)
            for simplex, size in zip(np.sort(mesh.simplices).tolist(), mesh.sizes.tolist(), strict=True)
            for change, middle in starmap(halved, combinations(simplex, 2))
        ]
        middles = (middle for *_, middle in sorted(splits, key=lambda split: split[:2], reverse=True) if len(middle))
        new = next((each for each in middles if np.linalg.norm(rows - each, axis=1).min() > math.sqrt(TOLERANCE)), None)
        if new is None:
            break
        rows = np.vstack([rows, new])
    return rows
