"""CrowdNav, one tick at a time. It knows nothing of adaptor's loop."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Self

import numpy as np

from adaptor.errors import AdaptorError, InputError
from crowdnav.fleets import Assign, Journey, RegularFleet, SmartFleet
from crowdnav.installation import require
from crowdnav.network import read_network
from crowdnav.settings import SimulationSettings
from crowdnav.town import generate_town
from crowdnav.traffic import Traffic
from crowdnav.trip import Trip, complains, overhead_of

WARM_UP_TICKS = 200
"""While the streets fill, trips are not typical and go unreported."""


class Simulation:
    def __init__(self, settings: SimulationSettings, assign: Assign, seed: int = 0) -> None:
        """`assign` is given a smart car's id as it starts a trip, and returns the arm for that trip."""
        require("numba")  # The fleets need it, and must not fail once SUMO is open.
        # Separate streams, so that a change to one part leaves the draws of the others alone.
        for_sumo, for_regular, for_smart, self._complaint_draws = np.random.default_rng(seed).spawn(4)
        with tempfile.TemporaryDirectory() as folder:
            map_file = settings.map or generate_town(Path(folder))
            network = read_network(map_file)
            self._traffic = Traffic(map_file, int(for_sumo.integers(2**31)), settings.mesoscopic)
        self._open = True
        self.tick = 0
        self._rush_hour = settings.rush_hour
        self._regular = RegularFleet("regular", network, self._traffic, for_regular)
        self._smart = SmartFleet("smart", network, self._traffic, for_smart, assign)
        self.set_cars(regular=settings.regular_cars, smart=settings.smart_cars)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def regular_cars(self) -> int:
        """The number that are on a trip now, as for `smart_cars`."""
        return len(self._regular)

    @property
    def smart_cars(self) -> int:
        return len(self._smart)

    def set_cars(self, *, regular: int | None = None, smart: int | None = None) -> None:
        """New cars set off at the next step. Surplus cars leave as they finish their trips."""
        if min(regular or 0, smart or 0) < 0:
            raise InputError("A number of cars cannot be negative.")
        if regular is not None:
            self._regular.wanted = regular
        if smart is not None:
            self._smart.wanted = smart

    def step(self) -> list[Trip]:
        """Simulates one tick, and returns the smart cars' trips that ended in it."""
        if not self._open:
            raise AdaptorError("This CrowdNav simulation is closed.")
        try:
            return self._step()
        except self._traffic.errors as error:
            self.close()
            raise AdaptorError(f"SUMO failed at tick {self.tick}: {error}") from None

    def close(self) -> None:
        # A second call must not end a simulation that was opened since the first.
        if self._open:
            self._open = False
            self._traffic.close()

    def _step(self) -> list[Trip]:
        self._follow_rush_hour()
        self._regular.fill(self.tick)
        self._smart.fill(self.tick)
        arrived = self._traffic.advance()
        self.tick += 1
        trips = []
        for car in arrived:
            if car in self._regular.destinations:
                self._regular.start_next_trip(car, self.tick)
            else:
                trips.append(self._score(car, self._smart.finish(car, self.tick)))
                self._smart.start_next_trip(car, self.tick)
        self._smart.reroute(self.tick)
        return trips if self.tick > WARM_UP_TICKS else []

    def _follow_rush_hour(self) -> None:
        if (rush := self._rush_hour) and self.tick:
            change = {rush.every - rush.lasts: 1, 0: -1}.get(self.tick % rush.every, 0)
            self._regular.wanted = max(self._regular.wanted + change * rush.regular_cars, 0)
            self._smart.wanted = max(self._smart.wanted + change * rush.smart_cars, 0)

    def _score(self, car: str, journey: Journey) -> Trip:
        overhead = overhead_of(self.tick - journey.started_at, journey.free_flow)
        complaint = complains(overhead, self._complaint_draws.random())
        return Trip(self.tick, overhead, complaint, car, self.regular_cars, self.smart_cars, journey.tag)
