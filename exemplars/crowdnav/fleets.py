"""The two kinds of car."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.typing import NDArray

from adaptor.core.directive import Arm
from crowdnav.network import Network
from crowdnav.paths import PathFinder
from crowdnav.router import Router
from crowdnav.settings import RouterParameters, router_parameters
from crowdnav.traffic import Traffic

Assign = Callable[[str], Arm]


class Fleet(ABC):
    """Cars that drive from one random junction to the next."""

    def __init__(self, name: str, network: Network, traffic: Traffic, random: np.random.Generator) -> None:
        self.wanted = 0
        self.destinations: dict[str, int] = {}
        """The destination junction of each car that is on a trip."""
        self._name = name
        self._network = network
        self._paths = PathFinder(network)
        self._traffic = traffic
        self._random = random
        self._cars_made = 0

    def __len__(self) -> int:
        return len(self.destinations)

    def fill(self, tick: int) -> None:
        while len(self) < self.wanted:
            origin = int(self._random.integers(self._network.junctions))
            self._send(f"{self._name}-{self._cars_made}", origin, tick)
            self._cars_made += 1

    def start_next_trip(self, car: str, tick: int) -> None:
        """Sends an arrived car on its next trip. A fleet shrinks only here, so no trip is cut short."""
        origin = self.destinations.pop(car)
        if len(self) < self.wanted:
            self._send(car, origin, tick)

    def _send(self, car: str, origin: int, tick: int) -> None:
        junctions = self._network.junctions
        destination = (origin + int(self._random.integers(1, junctions))) % junctions
        self._depart(car, origin, destination, tick)
        self.destinations[car] = destination

    @abstractmethod
    def _depart(self, car: str, origin: int, destination: int, tick: int) -> None: ...


class RegularFleet(Fleet):
    def _depart(self, car: str, origin: int, destination: int, tick: int) -> None:
        # SUMO routes between streets, not junctions, so it is given the two ends of the fastest path.
        path = self._paths.from_junction(origin, destination, self._network.free_flow)
        self._traffic.add(car, self._network.names[path[0]])
        self._traffic.head_for(car, self._network.names[path[-1]])


@dataclass(slots=True)
class Journey:
    """A smart car's trip while it is under way."""

    car: str
    tag: str
    parameters: RouterParameters
    started_at: int
    free_flow: float
    path: list[int]
    reroute_at: int
    road: str = ""
    """Where SUMO last had the car."""
    street: int | None = None
    """That road's number, if it is a street."""
    entered_at: int = 0


class SmartFleet(Fleet):
    def __init__(
        self, name: str, network: Network, traffic: Traffic, random: np.random.Generator, assign: Assign
    ) -> None:
        super().__init__(name, network, traffic, random)
        self._assign = assign
        self._router = Router(network.free_flow, random.spawn(1)[0])
        self._journeys: dict[str, Journey] = {}

    def _depart(self, car: str, origin: int, destination: int, tick: int) -> None:
        arm = self._assign(car)
        parameters = router_parameters(arm.configuration)
        path = self._paths.from_junction(origin, destination, self._router.costs(parameters, tick))
        free_flow = self._network.free_flow_to(destination).item(origin)
        reroute_at = ceil(tick + parameters.re_route_every_ticks)
        self._traffic.add(car, self._network.names[path[0]])
        self._follow(car, path)
        self._journeys[car] = Journey(car, arm.tag, parameters, tick, free_flow, path, reroute_at)

    def finish(self, car: str, tick: int) -> Journey:
        journey = self._journeys.pop(car)
        self._move(journey, "", tick)
        return journey

    def reroute(self, tick: int) -> None:
        """Reports the streets that cars have left, and reroutes the cars that are due."""
        # Each kind of work is done for all cars in one go, which keeps its code and data in the processor's cache.
        due = self._observe(list(map(self._traffic.street_of, self._journeys)), tick)
        paths = [self._paths.from_street(street, self.destinations[each.car], costs) for each, street, costs in due]
        for (journey, _, _), path in zip(due, paths, strict=True):
            if path != journey.path[-len(path) :]:
                self._follow(journey.car, path)
                journey.path = path

    def _observe(self, roads: list[str], tick: int) -> list[tuple[Journey, int, NDArray[np.float64]]]:
        """Moves the cars. Returns those to reroute, each with its street and the costs that it sees."""
        due = []
        for journey, road in zip(self._journeys.values(), roads, strict=True):
            if road != journey.road:
                self._move(journey, road, tick)
            # A route can change only on a street, so a car in a junction waits for the next one.
            if tick >= journey.reroute_at and journey.street is not None:
                due.append((journey, journey.street, self._router.costs(journey.parameters, tick)))
                journey.reroute_at = ceil(tick + journey.parameters.re_route_every_ticks)
        return due

    def _move(self, journey: Journey, road: str, tick: int) -> None:
        if journey.street is not None:
            self._router.report(journey.street, tick - journey.entered_at, tick)
        journey.road = road
        journey.street = self._network.numbers.get(road)
        journey.entered_at = tick

    def _follow(self, car: str, path: list[int]) -> None:
        names = self._network.names
        self._traffic.follow(car, [names[street] for street in path])
