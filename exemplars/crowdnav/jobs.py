"""CrowdNav on a test bed: each job is a fresh simulation."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from itertools import count

from adaptor.core.directive import Arm
from adaptor.targets.parallel.job import Evaluator, Job, Measurement
from crowdnav.installation import require
from crowdnav.network import read_network
from crowdnav.settings import SimulationSettings
from crowdnav.simulation import Simulation
from crowdnav.trip import Trip

WORTH_A_SIMULATION = 300
"""Trips. A job of the baseline, which has no step to fill, makes this many."""


class Simulations(Evaluator):
    job_sizes = (WORTH_A_SIMULATION, sys.maxsize)

    def __init__(self, settings: SimulationSettings) -> None:
        self._settings = settings

    def prepare(self) -> None:
        require("libsumo")
        require("numba")
        if self._settings.map is None:
            require("sumo")
        else:
            read_network(self._settings.map)

    def measure(self, job: Job) -> Iterator[Measurement]:
        missing = list(job.missing) if job.directive.split else [WORTH_A_SIMULATION, 0]
        draws, made = count(), 0
        with Simulation(self._settings, lambda car: job.arm(next(draws)), job.seed) as simulation:
            while True:
                for trip in simulation.step():
                    yield trip.tag, body_of(trip, self._settings)
                    missing[job.is_candidate(trip.tag)] -= 1
                    made += 1
                    if max(missing) <= 0 or made >= job.most:
                        return

    def blamed(self, job: Job, measured: int) -> Arm:
        """The candidate, if any car had it."""
        return job.directive.arm_at(0.0)


def body_of(trip: Trip, settings: SimulationSettings) -> bytes:
    # Notes stay behind when events are exported, so these carry a label of their own.
    return json.dumps(trip.event() | ({"mesoscopic": True} if settings.mesoscopic else {})).encode()
