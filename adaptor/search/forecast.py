"""A sweep's forecast of whether its promising jobs fit before the deadline. Only `grasp` makes one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from adaptor.core.configuration import Configuration
from adaptor.search.base import History


@dataclass(frozen=True, slots=True)
class ResultCluster:
    """A region of good results."""

    best: Configuration
    results: int
    mean: float
    """On the tested scale."""
    pending: int
    """Its configurations that have not run."""
    planned: int
    """How many of them the plan runs."""


@dataclass(frozen=True, slots=True)
class Forecast:
    clusters: tuple[ResultCluster, ...]
    room: int
    exploitation: float
    """The plan: this part of the room goes to the clusters."""

    @property
    def pending(self) -> int:
        return sum(cluster.pending for cluster in self.clusters)

    @property
    def fits(self) -> bool:
        return self.pending <= self.room


@runtime_checkable
class Forecaster(Protocol):
    """A strategy that can tell whether the promising jobs will fit into `History.room`."""

    def forecast(self, history: History) -> Forecast | None: ...
