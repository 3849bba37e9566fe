"""A SUMO network as arrays, with streets and junctions numbered from 0."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from adaptor.errors import InputError
from crowdnav.installation import require

_VEHICLE_CLASS = "passenger"
_CACHED_NUMBERS = 10_000_000


class Network:
    def __init__(self, edges: Sequence[Any]) -> None:
        """`edges` are sumolib's, and a car must be able to drive from each of them to every other."""
        self.names: list[str] = [edge.getID() for edge in edges]
        self.numbers = {name: street for street, name in enumerate(self.names)}
        self.free_flow = np.array([edge.getLength() / edge.getSpeed() for edge in edges])
        self.turns = _turns(edges)
        """For each street, those that a car may take next."""

        junctions = sorted({edge.getToNode().getID() for edge in edges})
        number_of = {name: junction for junction, name in enumerate(junctions)}
        self.junctions = len(junctions)
        self.starts = np.array([number_of[edge.getFromNode().getID()] for edge in edges])
        self.ends = np.array([number_of[edge.getToNode().getID()] for edge in edges])
        self.exits: list[list[int]] = [[] for _ in junctions]
        """For each junction, the streets that leave it."""
        for street, junction in enumerate(self.starts):
            self.exits[junction].append(street)

        self._backwards = self._reversed_graph()
        self.free_flow_to = lru_cache(_CACHED_NUMBERS // self.junctions)(self._free_flow_to)

    def _reversed_graph(self) -> Any:
        # A sparse matrix would add up parallel streets, so only the fastest of them goes in.
        fastest: dict[tuple[int, int], float] = {}
        for end, start, time in zip(self.ends, self.starts, self.free_flow, strict=True):
            fastest[end, start] = min(time, fastest.get((end, start), time))
        cells = np.array(list(fastest), dtype=np.int32).T
        return csr_array((list(fastest.values()), tuple(cells)), shape=(self.junctions, self.junctions))

    def _free_flow_to(self, destination: int) -> NDArray[np.float64]:
        """The free-flow time of the fastest path from each junction."""
        return np.asarray(dijkstra(self._backwards, indices=destination), dtype=np.float64)


def read_network(file: Path) -> Network:
    """The largest part of a map in which a car can get from anywhere to anywhere."""
    sumolib = require("sumolib")
    try:
        with file.open("rb"):
            pass
    except OSError as error:
        raise InputError(f"Cannot read the map {file}: {error.strerror}.") from None
    try:
        edges = sumolib.net.readNet(str(file), withFoes=False).getEdges()
    except Exception as error:  # sumolib checks nothing, so a wrong file can raise anything.
        raise InputError(f"The map {file} is not a SUMO network (.net.xml): {error}.") from None

    drivable = [edge for edge in edges if edge.allows(_VEHICLE_CLASS) and min(edge.getSpeed(), edge.getLength()) > 0]
    connected = _largest_connected(drivable) if drivable else []
    if len({edge.getToNode() for edge in connected}) < 2:
        raise InputError(
            f"The map {file} has no two junctions that a car can drive between in both directions. "
            "Give a SUMO network (.net.xml), as netconvert or netgenerate writes it."
        )
    return Network(connected)


def _turns(edges: Sequence[Any]) -> list[list[int]]:
    numbers = {edge: street for street, edge in enumerate(edges)}
    return [
        [numbers[following] for following in edge.getAllowedOutgoing(_VEHICLE_CLASS) if following in numbers]
        for edge in edges
    ]


def _largest_connected(edges: Sequence[Any]) -> list[Any]:
    turns = [(street, following) for street, options in enumerate(_turns(edges)) for following in options]
    cells = np.array(turns, dtype=np.int32).reshape(-1, 2).T
    graph = csr_array((np.ones(len(turns)), tuple(cells)), shape=(len(edges), len(edges)))
    _, parts = connected_components(graph, connection="strong")
    largest = np.bincount(parts).argmax()
    return [edge for edge, part in zip(edges, parts, strict=True) if part == largest]
