"""Measures the part of CrowdNav's time that is inside SUMO's own step, and what the mesoscopic mode saves.

It runs 300 + 300 cars on crowdnav/eichstaedt.net.xml in ADAPTOR_REFERENCE_DATA, or without it in the generated town.
"""

from __future__ import annotations

import argparse
import os
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray

from adaptor.core.directive import Arm
from crowdnav.installation import require
from crowdnav.settings import RouterParameters, SimulationSettings
from crowdnav.simulation import Simulation

CONFIGURATIONS = (
    (0, 0, 1, 1, 10, 90, 60),
    (0.15, 0.15, 1.75, 1.75, 12, 400, 40),
    (0.3, 0.3, 1, 2.5, 20, 100, 70),
)
FILLING_TICKS = 400

Times = NDArray[np.float64]


def clocks() -> Times:
    """Wall and CPU seconds. Only the second holds on a busy machine."""
    return np.array([time.perf_counter(), time.process_time()])


def measure(settings: SimulationSettings, values: tuple[float, ...], ticks: int) -> tuple[Times, Times, int]:
    """The time in all, the time inside SUMO's step, and the trips."""
    sumo, inside = require("libsumo"), np.zeros(2)
    step = sumo.simulationStep

    def timed_step() -> None:
        began = clocks()
        step()
        inside[:] += clocks() - began

    arm = Arm(dict(zip(RouterParameters.model_fields, values, strict=True)), "benchmark")
    with Simulation(settings, lambda car: arm) as simulation:
        for _ in range(FILLING_TICKS):
            simulation.step()
        with patch.object(sumo, "simulationStep", timed_step):
            began = clocks()
            trips = sum(len(simulation.step()) for _ in range(ticks))
            return clocks() - began, inside, trips


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=1000, help="timed ticks in each run")
    ticks = parser.parse_args().ticks
    if ticks < 100:
        parser.error("--ticks must be at least 100")
    folder = os.environ.get("ADAPTOR_REFERENCE_DATA")
    if not folder:
        print("Using the generated town: ADAPTOR_REFERENCE_DATA is not set.", file=sys.stderr)
    map_file = Path(folder) / "crowdnav" / "eichstaedt.net.xml" if folder else None

    print("| configuration | in SUMO's step, wall | CPU | trips a CPU second | mesoscopic: ticks | trips |")
    print("| --- | --- | --- | --- | --- | --- |")
    for values in CONFIGURATIONS:
        total, inside, trips = measure(SimulationSettings(map=map_file), values, ticks)
        queued, _, queued_trips = measure(SimulationSettings(map=map_file, mesoscopic=True), values, ticks)
        (wall, cpu), speed_up = inside / total, total[1] / queued[1]
        cells = (
            ", ".join(map(str, values)),
            f"{wall:.1%}",
            f"{cpu:.1%}",
            f"{trips / total[1]:.0f}",
            f"{speed_up:.1f} times as fast",
            f"{speed_up * queued_trips / trips:.1f} times as fast",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
