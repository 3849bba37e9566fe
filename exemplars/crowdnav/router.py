"""What smart cars have reported about the streets, and the costs that follow from it."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from crowdnav.settings import RouterParameters

_MEMORY_TICKS = 140


class Router:
    def __init__(self, free_flow: NDArray[np.float64], random: np.random.Generator) -> None:
        self._free_flow = free_flow
        self._random = random
        self._observed = free_flow.copy()
        self._reported_at = np.zeros_like(free_flow)

    def report(self, street: int, duration: int, tick: int) -> None:
        """A smart car has left a street. The older the last report, the more this one counts."""
        weight = max(1.0, _MEMORY_TICKS - (tick - self._reported_at.item(street)))
        self._observed[street] = (weight * self._observed.item(street) + duration) / (weight + 1)
        self._reported_at[street] = tick

    def costs(self, parameters: RouterParameters, tick: int) -> NDArray[np.float64]:
        """Every street's cost for one routing, with that routing's own random draws."""
        stale = np.minimum((tick - self._reported_at) / parameters.freshness_cut_off_value, 1.0)
        estimate = self._free_flow
        if parameters.route_random_sigma > 0:
            estimate = estimate * self._random.normal(1, parameters.route_random_sigma, len(estimate))
        static = parameters.max_speed_and_length_factor * np.maximum(estimate, 1.0)
        if self._random.random() < parameters.exploration_percentage:
            static -= parameters.freshness_update_factor
        dynamic = parameters.average_edge_duration_factor * self._observed
        costs: NDArray[np.float64] = (1 - stale) * dynamic + stale * static
        return costs
