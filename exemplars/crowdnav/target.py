"""CrowdNav as a target of adaptor, in adaptor's own process or in worker processes."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

import numpy as np

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Arm, Directive
from adaptor.core.events import EventDemand, Events
from adaptor.errors import InputError
from adaptor.targets.base import POLL_SECONDS, ProbeResult, SelfApplyingSource, Target
from adaptor.targets.parallel.target import ParallelRunner
from crowdnav.jobs import SimulationEvaluator, body_of
from crowdnav.settings import SimulationSettings, check_names, router_parameters
from crowdnav.simulation import Simulation

if TYPE_CHECKING:
    from adaptor.study import Study

PROBE_SECONDS = 8.0
PROBE_TRIPS = 600
MESOSCOPIC = (
    "CrowdNav ran in SUMO's mesoscopic mode, a faster queue model. "
    "Its overheads are lower, and do not compare with those of the default mode."
)


class InProcessCrowdNav(SelfApplyingSource):
    def __init__(self, settings: SimulationSettings, seed: int) -> None:
        self._settings = settings
        self._seed = seed
        # The simulation's streams are spawned from the same seed, and are independent of this one.
        self._draws = np.random.default_rng(seed)
        self.directive = Directive(Arm({}, ""))
        self._simulation: Simulation | None = None
        self._notes = [MESOSCOPIC] if settings.mesoscopic else []

    def probe(self, baseline: Configuration) -> ProbeResult:
        router_parameters(baseline)
        self.directive = Directive(Arm(baseline, "baseline"))
        events, deadline = Events(), time.monotonic() + PROBE_SECONDS
        while not len(self.poll(EventDemand(1, 1, 1))) and time.monotonic() < deadline:
            pass
        began = time.monotonic()
        while len(events) < PROBE_TRIPS and time.monotonic() < deadline:
            trips = self.poll(EventDemand(1, 1, 1))
            events.bodies += trips.bodies
            events.tags += trips.tags
        rate = len(events) / (time.monotonic() - began)
        return ProbeResult([f"SUMO runs, at {rate:,.0f} trips a second.", *self.notes()], events, rate)

    def apply(self, directive: Directive) -> None:
        """Only validates the configurations. Each trip takes its arm from `self.directive` as it starts."""
        router_parameters(directive.baseline.configuration)
        for lane in directive.split.lanes if directive.split else ():
            router_parameters(lane.candidate.configuration)

    def poll(self, demand: EventDemand) -> Events:
        """Returns the trips of the next tick in which any end. They began long before, so `demand` cannot limit them.

        Ticks are never merged, so that the loop reacts at the same tick on a slow machine as on a fast one.
        """
        deadline = time.monotonic() + POLL_SECONDS
        if self._simulation is None:
            self._simulation = Simulation(self._settings, self._assign, self._seed)
        trips = self._simulation.step()
        while not trips and time.monotonic() < deadline:
            trips = self._simulation.step()
        return Events([body_of(trip, self._settings) for trip in trips], [trip.tag for trip in trips])

    def close(self) -> None:
        if self._simulation is not None:
            self._simulation.close()

    def _assign(self, car: str) -> Arm:
        # A new draw for each trip, so that no arm is tied to particular cars.
        return self.directive.arm_at(self._draws.random())


class ParallelCrowdNav(ParallelRunner):
    def __init__(self, study: Study, settings: SimulationSettings) -> None:
        super().__init__(study, SimulationEvaluator(settings))
        self._notes = [MESOSCOPIC] if settings.mesoscopic else []

    def apply(self, directive: Directive) -> None:
        router_parameters(directive.baseline.configuration)


def open_target(study: Study) -> Target:
    """Checks everything that can be checked without running SUMO. The first poll starts SUMO."""
    settings = study.target_settings(SimulationSettings)
    check_names(study.parameters)
    if settings.map is not None:
        settings = settings.model_copy(update={"map": study.resolve(settings.map).absolute()})
    if study.parallel.dask is None:
        SimulationEvaluator(settings).prepare()
    if not study.parallel.needs_workers:
        return Target.of(InProcessCrowdNav(settings, study.seed))
    if settings.rush_hour and study.situation:
        raise InputError(
            "parallel: each job is a fresh simulation with a clock of its own, so there is no one rush hour for "
            "[situation] to follow. Remove [parallel]."
        )
    return Target.of(ParallelCrowdNav(study, settings))
