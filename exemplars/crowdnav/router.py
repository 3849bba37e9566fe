"""What smart cars have reported about the streets, and the costs that follow from it."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from crowdnav.settings import RouterParameters

_MEMORY_TICKS = 140


class Router:
    def __init__(self, free_flow: NDArray[np.float64], random: np.random.Generator) -> None:
        self._free_flow = free_flow
        self._at_least_a_tick = np.maximum(free_flow, 1.0)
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
        # In place, since this runs several times a tick.
        stale = tick - self._reported_at
        stale /= parameters.freshness_cut_off_value
        np.minimum(stale, 1.0, out=stale)
        if parameters.route_random_sigma > 0:
            static = self._random.standard_normal(len(stale))
            static *= parameters.route_random_sigma
            static += 1.0
            static *= self._free_flow
            np.maximum(static, 1.0, out=static)
            static *= parameters.max_speed_and_length_factor
        else:
            static = parameters.max_speed_and_length_factor * self._at_least_a_tick
        if self._random.random() < parameters.exploration_percentage:
            static -= parameters.freshness_update_factor
        static *= stale
        costs: NDArray[np.float64] = parameters.average_edge_duration_factor * self._observed
        costs *= np.subtract(1.0, stale, out=stale)
        costs += static
        return costs
