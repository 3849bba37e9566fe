"""The one place that talks to libsumo."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from adaptor.errors import AdaptorError, InputError
from crowdnav.installation import require

_OPTIONS = (
    "--step-length=1",
    "--time-to-teleport=120",
    # A car that finds no room waits for it, however long: SUMO must never drop a trip.
    "--max-depart-delay=-1",
    "--collision.action=teleport",
    # Regular cars route by travel times that are never updated, so SUMO can prepare its search once.
    "--routing-algorithm=CH",
    "--device.rerouting.adaptation-interval=0",
    # With validation, SUMO may fetch schemas from the web.
    "--xml-validation=never",
    "--xml-validation.net=never",
    "--no-step-log",
    "--no-warnings",
    "--duration-log.disable",
)


class Traffic:
    def __init__(self, map_file: Path, seed: int, mesoscopic: bool) -> None:
        self._sumo = sumo = require("libsumo")
        if sumo.isLoaded():
            raise AdaptorError(
                "A SUMO simulation is already open in this process, and libsumo holds only one. "
                "Close it first, or run the other in a process of its own."
            )
        self.errors: tuple[type[Exception], ...] = (sumo.TraCIException, sumo.FatalTraCIError)
        # The function behind vehicle.getRoadID, whose Python wrapper would run for each car at each tick.
        self.street_of: Callable[[str], str] = getattr(sumo._libsumo, "vehicle_getRoadID", sumo.vehicle.getRoadID)
        """A street's name, or another string for a car that is in a junction, waiting or teleported."""
        self._known_routes: set[str] = set()
        self._start(map_file, [*_OPTIONS, f"--seed={seed}", f"--mesosim={str(mesoscopic).lower()}"])

    def _start(self, map_file: Path, options: list[str]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            # SUMO reads commas, percent signs and ${...} in a path as syntax, so it gets a plain one.
            plain = shutil.copyfile(map_file, Path(folder) / "map.net.xml")
            try:
                self._sumo.start(["sumo", f"--net-file={plain}", *options])
            except self.errors as error:
                self.close()
                raise InputError(f"SUMO cannot load the map {map_file}: {error}") from None

    def add(self, car: str, first_street: str) -> None:
        # SUMO keeps a named route for ever, so there is one for each street and not for each trip.
        if first_street not in self._known_routes:
            self._sumo.route.add(first_street, [first_street])
            self._known_routes.add(first_street)
        # One trip runs into the next, so a car does not set off from a standstill.
        self._sumo.vehicle.add(car, first_street, departLane="best", departSpeed="max")

    def follow(self, car: str, streets: Sequence[str]) -> None:
        self._sumo.vehicle.setRoute(car, streets)

    def head_for(self, car: str, street: str) -> None:
        """Leaves the route to SUMO."""
        self._sumo.vehicle.setRoutingMode(car, self._sumo.ROUTING_MODE_AGGREGATED)  # The prepared search.
        self._sumo.vehicle.changeTarget(car, street)

    def advance(self) -> Sequence[str]:
        """Simulates one second. Returns the cars that arrived, those teleported to their goal included."""
        self._sumo.simulationStep()
        arrived: Sequence[str] = self._sumo.simulation.getArrivedIDList()
        return arrived

    def close(self) -> None:
        if self._sumo.isLoaded():
            self._sumo.close()
