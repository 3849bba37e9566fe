"""What smart cars have reported about the streets, and the costs that follow from it."""

from __future__ import annotations

import numpy as np

from crowdnav.compiler import Times, compiled
from crowdnav.settings import RouterParameters

_MEMORY_TICKS = 140


class Router:
    def __init__(self, free_flow: Times, random: np.random.Generator) -> None:
        self._free_flow = free_flow
        self._random = random
        self._observed = free_flow.copy()
        self._reported_at = np.zeros_like(free_flow)
        self._noise = np.zeros_like(free_flow)
        self._street_costs = compiled(_street_costs)

    def report(self, street: int, duration: int, tick: int) -> None:
        """A smart car has left a street. The older the last report, the more this one counts."""
        weight = max(1.0, _MEMORY_TICKS - (tick - self._reported_at.item(street)))
        self._observed[street] = (weight * self._observed.item(street) + duration) / (weight + 1)
        self._reported_at[street] = tick

    def costs(self, parameters: RouterParameters, tick: int) -> Times:
        """Every street's cost for one routing, with that routing's own random draws."""
        if parameters.route_random_sigma > 0:
            self._random.standard_normal(out=self._noise)
        explores = self._random.random() < parameters.exploration_percentage
        return self._street_costs(
            self._free_flow,
            self._noise,
            self._observed,
            self._reported_at,
            tick,
            parameters.route_random_sigma,
            parameters.max_speed_and_length_factor,
            parameters.average_edge_duration_factor,
            parameters.freshness_update_factor if explores else 0.0,
            parameters.freshness_cut_off_value,
        )


def _street_costs(
    free_flow: Times,
    noise: Times,
    observed: Times,
    reported_at: Times,
    tick: int,
    sigma: float,
    static_weight: float,
    dynamic_weight: float,
    reward: float,
    cut_off: float,
) -> Times:
    costs = np.empty(len(free_flow))
    for street in range(len(costs)):
        stale = min((tick - reported_at[street]) / cut_off, 1.0)
        static = static_weight * max((noise[street] * sigma + 1.0) * free_flow[street], 1.0) - reward
        costs[street] = dynamic_weight * observed[street] * (1.0 - stale) + static * stale
    return costs
