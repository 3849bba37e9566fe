"""The search for the cheapest path through a network."""

from __future__ import annotations

from collections.abc import Sequence
from heapq import heapify, heappop, heappush
from math import inf

import numpy as np
from numpy.typing import NDArray

from adaptor.errors import AdaptorError
from crowdnav.network import Network

_NO_STREET = -1

Moves = list[tuple[tuple[int, int], ...]]
"""For each street, the streets that may follow it, each with the place that it leads to."""


class PathFinder:
    def __init__(self, network: Network) -> None:
        self._network = network
        # Lists are several times faster than arrays to index one item at a time.
        self._ends: list[int] = network.ends.tolist()
        self._streets = list(range(len(network.names)))
        self._to_streets: Moves = [tuple((street, street) for street in turns) for turns in network.turns]
        # A search over junctions has no use for a U-turn, nor for a dead end other than its destination.
        self._to_junctions: Moves = [
            tuple((street, self._ends[street]) for street in turns if self._ends[street] != start)
            for turns, start in zip(network.turns, network.starts.tolist(), strict=True)
        ]
        self._unvisited = [-inf if dead_end else inf for dead_end in _dead_ends(network)]

    def from_junction(self, origin: int, destination: int, costs: NDArray[np.float64]) -> list[int]:
        return self._cheapest(origin, self._network.exits[origin], destination, costs)

    def from_street(self, street: int, destination: int, costs: NDArray[np.float64]) -> list[int]:
        """The path for a car that is on `street`. It begins with that street."""
        origin = self._ends[street]
        if origin == destination:
            return [street]
        return [street, *self._cheapest(origin, self._network.turns[street], destination, costs)]

    def _cheapest(
        self, origin: int, first_streets: Sequence[int], destination: int, costs: NDArray[np.float64]
    ) -> list[int]:
        steered = self._steer(costs, destination)
        unvisited = self._unvisited.copy()
        unvisited[destination], unvisited[origin] = inf, -inf
        path = self._dijkstra(first_streets, destination, steered, self._ends, self._to_junctions, unvisited)
        if not path:
            # Banned turns can force a car through one junction twice, which a search over streets allows.
            unvisited = [inf] * len(self._streets)
            path = self._dijkstra(first_streets, destination, steered, self._streets, self._to_streets, unvisited)
        if not path:
            raise AdaptorError("CrowdNav found no route: its parameters are too large to compute costs with.")
        return path

    def _steer(self, costs: NDArray[np.float64], destination: int) -> Sequence[float]:
        """Costs under which Dijkstra is A*: it finds the same path, and looks at fewer junctions.

        No street costs less than `rate` times its free-flow time, so that bounds the cost still to come.
        An explorer's negative costs give no bound, and stay as they are.
        """
        network = self._network
        rates = costs / network.free_flow
        rate = rates.item(rates.argmin())
        if rate > 0:
            remaining = rate * network.free_flow_to(destination)
            costs = costs + remaining.take(network.ends)
            costs -= remaining.take(network.starts)
        # A view is nearly as quick to index as a list, and converts only the few costs that are read.
        return costs.data

    def _dijkstra(
        self,
        first_streets: Sequence[int],
        destination: int,
        costs: Sequence[float],
        places: list[int],
        moves: Moves,
        best: list[float],
    ) -> list[int]:
        """Street s leads to `places[s]`, and `best` holds the lowest cost known for each place.

        A settled place is marked -inf, so not even negative costs reopen it. The original does the
        same, and this is where an explorer's detours come from.
        """
        ends = self._ends
        queue = [(costs[street], street, _NO_STREET) for street in first_streets]
        heapify(queue)
        previous = [_NO_STREET] * len(ends)
        while queue:
            total, street, before = heappop(queue)
            place = places[street]
            if total > best[place]:
                continue
            best[place] = -inf
            previous[street] = before
            if ends[street] == destination:
                return _trace_back(street, previous)
            for following, place in moves[street]:
                if (cost := total + costs[following]) < best[place]:
                    best[place] = cost
                    heappush(queue, (cost, following, street))
        return []


def _dead_ends(network: Network) -> list[bool]:
    """For each junction, whether it has only one neighbour."""
    neighbours: list[set[int]] = [set() for _ in range(network.junctions)]
    for start, end in zip(network.starts.tolist(), network.ends.tolist(), strict=True):
        neighbours[start].add(end)
        neighbours[end].add(start)
    return [len(each) == 1 for each in neighbours]


def _trace_back(street: int, previous: list[int]) -> list[int]:
    path = []
    while street != _NO_STREET:
        path.append(street)
        street = previous[street]
    return path[::-1]
