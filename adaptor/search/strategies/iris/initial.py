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
from adaptor.search.strategies.iris.simplices import FLAT, Mesh
from adaptor.study.situations import Key, key_of

INITIAL_SHARE = 0.75
DIRECTIONS = 500
STEPS_ALONG_A_LINE = 4096
STEPS_ALONG_AN_EDGE = 128

Response = Callable[[Floats], Floats]


def usual_count(width: int, budget: int) -> int:
    """The paper's three values of each parameter. If that leaves too little, the corners and the centre."""
    room = int(INITIAL_SHARE * budget)
    return int(3**width if 3**width <= room else max(min(2**width + 1, room), width + 1))


def initial_points(places: Projection, wanted: int, guess: Guess | None, alpha: float) -> list[Configuration]:
    rows = _corners(places, wanted)
    if guess and rows.shape[1] == 1 and len(rows) == 2:
        along = _even_steps(guess.function(), rows[0], rows[1], wanted - 1, STEPS_ALONG_A_LINE)[1]
        rows = _spread(rows, places.snapped(along), wanted)
    elif guess:
        rows = _split_edges(places, guess.function(), rows, wanted, alpha)
    if len(rows) < wanted:
        rows = _spread(rows, places.snapped(_grid(rows, wanted)), wanted)
    chosen: dict[Key, Configuration] = {}
    for row in rows:
        if found := places.first_free([row], set()):
            chosen[key_of(found)] = found
    return list(chosen.values())


def _corners(places: Projection, most: int) -> Floats:
    """The positions that lie farthest in some direction. The first few span every dimension."""
    pool, width = places.pool, len(places.space.names)
    directions = places.random().normal(size=(DIRECTIONS, width))
    if 2**width <= 2 * most:
        directions = np.vstack([directions, list(product((-1, 1), repeat=width))])
    corners = np.unique(pool[[(pool @ direction).argmax() for direction in directions]], axis=0)
    chosen, offsets = [0], corners - corners[0]
    while len(chosen) < most and (lengths := np.linalg.norm(offsets, axis=1)).max() > FLAT:
        chosen.append(int(lengths.round(9).argmax()))
        direction = offsets[chosen[-1]] / lengths[chosen[-1]]
        offsets = offsets - np.outer(offsets @ direction, direction)
    return _spread(corners[chosen], corners, most)


def _spread(rows: Floats, candidates: Floats, wanted: int) -> Floats:
    """With more from the candidates, each time the one farthest from all so far."""
    distances = KDTree(rows).query(candidates)[0]
    added: list[Floats] = []
    while len(rows) + len(added) < wanted and distances.max(initial=0) > FLAT:
        added.append(candidates[distances.round(9).argmax()])
        distances = np.minimum(distances, np.linalg.norm(candidates - added[-1], axis=1))
    return np.vstack([rows, *added])


def _grid(corners: Floats, wanted: int) -> Floats:
    """A linear response is split evenly by even steps."""
    width = corners.shape[1]
    if wanted <= 2**width + 1 and width > 1:
        return np.asarray((corners.min(axis=0) + corners.max(axis=0))[None] / 2)
    points = next(points for points in count(2) if points**width >= wanted)
    return np.array(list(product(*np.linspace(corners.min(axis=0), corners.max(axis=0), points).T)))


def _even_steps(response: Response, start: Floats, end: Floats, parts: int, steps: int) -> tuple[float, Floats]:
    """How far the response rises and falls along a line, and the places that cut that into equal parts."""
    way = np.linspace(0, 1, steps + 1)
    travelled = np.append(0, np.abs(np.diff(response(start + way[:, None] * (end - start)))).cumsum())
    cuts = np.interp(np.arange(1, parts) / parts * travelled[-1], travelled, way) if travelled[-1] else way[:0]
    return float(travelled[-1]), start + cuts[:, None] * (end - start)


def _split_edges(places: Projection, response: Response, rows: Floats, wanted: int, alpha: float) -> Floats:
    """A simplex's range is that of one of its edges, so the highest gain falls by halving that edge."""

    @cache
    def halved(first: int, second: int) -> tuple[float, Floats]:
        change, middle = _even_steps(response, rows[first], rows[second], 2, STEPS_ALONG_AN_EDGE)
        return change, places.snapped(middle)

    while len(rows) < wanted:
        mesh = Mesh.of(rows, places.random())
        splits = [
            (size**alpha * change ** (1 - alpha), change, middle)
            for simplex, size in zip(np.sort(mesh.simplices).tolist(), mesh.sizes.tolist(), strict=True)
            for change, middle in starmap(halved, combinations(simplex, 2))
        ]
        middles = (middle for *_, middle in sorted(splits, key=lambda split: split[:2], reverse=True) if len(middle))
        new = next((each for each in middles if np.linalg.norm(rows - each, axis=1).min() > math.sqrt(FLAT)), None)
        if new is None:
            break
        rows = np.vstack([rows, new])
    return rows
