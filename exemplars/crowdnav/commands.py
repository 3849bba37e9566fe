"""How CrowdNav takes its configuration from the commands topic, in each protocol."""

from __future__ import annotations

import itertools
import json
import logging
from typing import Any

from adaptor.client import DEFAULT_TAG, TAG_FIELD, Client
from adaptor.client.subscription import Subscription
from adaptor.core.configuration import Configuration
from adaptor.core.directive import Arm
from adaptor.errors import InputError
from crowdnav.settings import SimulationSettings, router_parameters
from crowdnav.simulation import Simulation
from crowdnav.trip import Trip

log = logging.getLogger(__name__)

_CAR_COUNTER = "total_car_counter"
_MAX_CARS = 10_000


class TaggedCommands:
    def __init__(self, servers: str, topic: str, study: str, seed: int) -> None:
        self._client = Client(servers, topic, study)
        # A new user for each trip, so that no arm is tied to particular cars.
        self._users = (f"{seed}-{trip}" for trip in itertools.count())
        self._refused: set[str] = set()

    @property
    def connected(self) -> bool:
        return self._client.connected

    def assign(self, car: str) -> Arm:
        configuration, tag = self._client.choose(next(self._users))
        try:
            router_parameters(configuration)
        except InputError as error:
            if tag not in self._refused:
                self._refused.add(tag)
                log.warning("Trips meant for '%s' run on the defaults instead. %s", tag, error)
            # Under its own tag the trip would count for a configuration that it never had.
            return Arm({}, DEFAULT_TAG)
        return Arm(configuration, tag)

    def resize(self, simulation: Simulation) -> None:
        """A directive cannot change the number of cars."""

    def event(self, trip: Trip) -> dict[str, Any]:
        return {**trip.event(), TAG_FIELD: trip.tag}

    def close(self) -> None:
        self._client.close()


class PlainCommands:
    """Earlier commands count too, so it does not matter whether CrowdNav or adaptor starts first."""

    def __init__(self, servers: str, topic: str, settings: SimulationSettings) -> None:
        self._configuration: Configuration = {}
        self._cars = settings.regular_cars + settings.smart_cars
        self._smart_share = settings.smart_cars / self._cars
        self._subscription = Subscription(servers, topic, self._receive)
        self._subscription.start()

    @property
    def connected(self) -> bool:
        return self._subscription.connected

    def assign(self, car: str) -> Arm:
        return Arm(self._configuration, "")

    def resize(self, simulation: Simulation) -> None:
        """Keeps the proportion of the two fleets, with at least one smart car."""
        cars = self._cars
        smart = min(cars, max(1, round(cars * self._smart_share)))
        simulation.set_cars(regular=cars - smart, smart=smart)

    def event(self, trip: Trip) -> dict[str, Any]:
        return trip.event()

    def close(self) -> None:
        self._subscription.close()

    def _receive(self, values: list[bytes | None]) -> None:
        configuration, cars = self._configuration, self._cars
        for data in values:
            try:
                parameters, counter = _read_command(data)
            except InputError as error:
                log.warning("Skipped a command. %s", error)
                continue
            configuration = {**configuration, **parameters}
            cars = cars if counter is None else counter
        if (configuration, cars) != (self._configuration, self._cars):
            self._configuration, self._cars = configuration, cars
            log.info("Now in force: %s", json.dumps({**configuration, _CAR_COUNTER: cars}))


def _read_command(data: bytes | None) -> tuple[Configuration, int | None]:
    try:
        command = json.loads(data or b"")
    except (ValueError, RecursionError):
        command = None
    if not isinstance(command, dict):
        raise InputError("It is not a JSON object.")
    cars = None
    if _CAR_COUNTER in command:
        counter = command.pop(_CAR_COUNTER)
        if type(counter) not in (int, float) or not 0 <= counter <= _MAX_CARS or counter % 1:
            raise InputError(f"{_CAR_COUNTER} must be a whole number from 0 to {_MAX_CARS}.")
        cars = int(counter)
    router_parameters(command)
    return command, cars
