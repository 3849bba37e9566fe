"""The search for the cheapest path through a network."""

from __future__ import annotations

from math import inf

import numpy as np

from adaptor.errors import AdaptorError
from crowdnav.compiler import Numbers, Times, compiled
from crowdnav.network import Network

_NONE = -1


class PathFinder:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._search = compiled(_search)
        self._streets = np.arange(len(network.names), dtype=np.uint32)
        self._starts, self._ends = network.starts.astype(np.uint32), network.ends.astype(np.uint32)
        # A fork is where a car picks its next street: first come the ends of the streets, then the junctions.
        forks = [*network.turns, *network.exits]
        self._options = np.array([street for options in forks for street in options], dtype=np.uint32)
        self._bounds = np.cumsum([0, *map(len, forks)], dtype=np.uint32)

    def from_junction(self, origin: int, destination: int, costs: Times) -> list[int]:
        return self._cheapest(origin, len(self._streets) + origin, destination, costs)

    def from_street(self, street: int, destination: int, costs: Times) -> list[int]:
        """The path for a car that is on `street`. It begins with that street."""
        origin = self._ends.item(street)
        if origin == destination:
            return [street]
        return [street, *self._cheapest(origin, street, destination, costs)]

    def _cheapest(self, origin: int, fork: int, destination: int, costs: Times) -> list[int]:
        times = (costs, self._network.free_flow, self._network.free_flow_to(destination))
        task = (fork, destination, *times, self._options, self._bounds, self._starts, self._ends)
        # Banned turns can force a car through one junction twice, which only a search over streets allows.
        path = self._search(*task, self._ends, origin) or self._search(*task, self._streets, _NONE)
        if not path:
            raise AdaptorError("CrowdNav found no route: its parameters are too large to compute costs with.")
        return path


def _search(
    fork: int,
    destination: int,
    costs: Times,
    free_flow: Times,
    remaining: Times,
    options: Numbers,
    bounds: Numbers,
    starts: Numbers,
    ends: Numbers,
    places: Numbers,
    excluded: int,
) -> list[int]:
    """A* from a fork to a junction. The path is empty if there is none.

    Fork f offers the streets `options[bounds[f] : bounds[f + 1]]`. Street s leads to `places[s]`, and a path visits
    no place twice and never the `excluded` one. `remaining` is each junction's free-flow time to the destination.
    """
    # No street costs less than `rate` times its free-flow time, so that bounds the cost still to come.
    # An exploring car's negative costs give no bound, and the search is then Dijkstra's.
    rate = inf
    for street in range(len(costs)):
        rate = min(rate, costs[street] / free_flow[street])
    rate = max(rate, 0.0)

    def reduced_cost(street: int) -> float:
        cost: float = costs[street] + rate * remaining[ends[street]] - rate * remaining[starts[street]]
        return cost

    # The lowest cost known for each place. A settled place is marked -inf, so not even negative costs reopen it.
    # The original CrowdNav does the same, and this causes the detours of exploring cars.
    best = np.full(len(ends), inf)
    if excluded != _NONE:
        best[excluded] = -inf
    previous = np.empty(len(ends), np.int32)

    # The queue: streets, the cost up to the end of each, and the street before. It stays so short that
    # a scan beats a heap. Each fork is reached once, so it cannot outgrow the options.
    totals = np.empty(len(options))
    streets, predecessors = np.empty(len(options), np.int32), np.empty(len(options), np.int32)
    size = 0
    for first in options[bounds[fork] : bounds[fork + 1]]:
        totals[size], streets[size], predecessors[size] = reduced_cost(first), first, _NONE
        size += 1

    path = []
    while size:
        at, total = 0, totals[0]
        for entry in range(1, size):
            if totals[entry] < total or (totals[entry] == total and streets[entry] < streets[at]):
                at, total = entry, totals[entry]
        street, before = streets[at], predecessors[at]
        size -= 1
        totals[at], streets[at], predecessors[at] = totals[size], streets[size], predecessors[size]
        if not total <= best[places[street]]:  # Costs that have overflowed to NaN end here too.
            continue
        best[places[street]] = -inf
        previous[street] = before
        if ends[street] == destination:
            while street != _NONE:
                path.append(street)
                street = previous[street]
            break
        for option in range(bounds[street], bounds[street + 1]):
            following = options[option]
            cost = total + reduced_cost(following)
            if cost < best[places[following]]:
                best[places[following]] = cost
                totals[size], streets[size], predecessors[size] = cost, following, street
                size += 1
    path.reverse()
    return path
