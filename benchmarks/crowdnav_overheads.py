"""Measures CrowdNav's overheads under five configurations, beside the figures it is meant to come near.

The three rows on the Eichstätt map need ADAPTOR_REFERENCE_DATA, a folder with crowdnav/eichstaedt.net.xml.
"""

from __future__ import annotations

import argparse
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from adaptor.core.directive import Arm
from crowdnav.settings import RouterParameters, SimulationSettings
from crowdnav.simulation import Simulation
from crowdnav.trip import Trip


@dataclass(frozen=True)
class Case:
    map: str
    regular_cars: int
    smart_cars: int
    values: tuple[float, ...]
    """In the order of RouterParameters."""
    reference_overhead: float
    reference_complaints: float


CASES = (
    Case("Eichstätt", 300, 300, (0, 0, 1, 1, 10, 90, 60), 2.06, 0.11),
    Case("Eichstätt", 300, 300, (0.15, 0.15, 1.75, 1.75, 12, 400, 40), 2.00, 0.09),
    Case("Eichstätt", 300, 300, (0.3, 0.3, 1, 2.5, 20, 100, 70), 2.90, 0.26),
    Case("town", 0, 150, (0, 0, 1.22, 1, 5, 700, 10), 1.47, 0.01),
    Case("town", 0, 150, (0.2, 0.25, 1.2, 2, 16, 150, 60), 2.18, 0.14),
)


def drive(case: Case, map_file: Path | None, seed: int, count: int) -> list[Trip]:
    settings = SimulationSettings(regular_cars=case.regular_cars, smart_cars=case.smart_cars, map=map_file)
    arm = Arm(dict(zip(RouterParameters.model_fields, case.values, strict=True)), "benchmark")
    trips: list[Trip] = []
    with Simulation(settings, lambda car: arm, seed) as simulation:
        while len(trips) < count:
            trips += simulation.step()
    return trips[:count]


def row(case: Case, runs: list[list[Trip]]) -> str:
    means = [fmean(trip.overhead for trip in run) for run in runs]
    cells = (
        f"{case.map}, {case.regular_cars} + {case.smart_cars}",
        ", ".join(map(str, case.values)),
        f"{fmean(means):.2f} ({min(means):.2f} to {max(means):.2f})",
        f"{case.reference_overhead:.2f}",
        f"{fmean(trip.complaint for run in runs for trip in run):.1%}",
        f"{case.reference_complaints:.0%}",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs for each row")
    parser.add_argument("--trips", type=int, default=2000, help="trips in each run")
    options = parser.parse_args()
    if min(options.seeds, options.trips) < 1:
        parser.error("--seeds and --trips must be at least 1")

    maps: dict[str, Path | None] = {"town": None}
    if folder := os.environ.get("ADAPTOR_REFERENCE_DATA"):
        maps["Eichstätt"] = Path(folder) / "crowdnav" / "eichstaedt.net.xml"
    else:
        print("Skipping Eichstätt: ADAPTOR_REFERENCE_DATA is not set.", file=sys.stderr)

    print("| map, regular + smart cars | configuration | overhead | reference | complaints | reference |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case in CASES:
        if case.map in maps:
            started = time.perf_counter()
            runs = [drive(case, maps[case.map], seed, options.trips) for seed in range(options.seeds)]
            rate = options.seeds * options.trips / (time.perf_counter() - started)
            print(row(case, runs), flush=True)
            print(f"  {rate:.0f} trips a second, start-up included", file=sys.stderr)


if __name__ == "__main__":
    main()
