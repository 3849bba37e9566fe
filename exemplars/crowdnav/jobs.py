"""CrowdNav in worker processes: each job is a fresh simulation."""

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

MIN_TRIPS_PER_JOB = 300
"""Fewer trips do not justify starting a simulation. A job that measures only the baseline makes this many."""


class SimulationEvaluator(Evaluator):
    job_sizes = (MIN_TRIPS_PER_JOB, sys.maxsize)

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
        if (split := job.directive.split) is None:
            missing = [MIN_TRIPS_PER_JOB, 0]
        else:  # A holdback has no end, and so misses no trips.
            missing = [0, MIN_TRIPS_PER_JOB] if split.is_holdback else list(job.missing)
        draws, made = count(), 0
        with Simulation(self._settings, lambda car: job.arm(next(draws)), job.seed) as simulation:
            while True:
                for trip in simulation.step():
                    yield trip.tag, body_of(trip, self._settings)
                    missing[job.is_candidate(trip.tag)] -= 1
                    made += 1
                    if max(missing) <= 0 or made >= job.max_events:
                        return

    def arm_at_fault(self, job: Job, measured: int) -> Arm:
        """The candidate if it had a share of the cars, and otherwise the control or the baseline."""
        return job.directive.arm_at(0.0)


def body_of(trip: Trip, settings: SimulationSettings) -> bytes:
    # An export of the events omits the journal's notes, so each mesoscopic event is labelled itself.
    return json.dumps(trip.event() | ({"mesoscopic": True} if settings.mesoscopic else {})).encode()
