"""A smart car's finished trip, and how it is scored."""

from __future__ import annotations

from dataclasses import dataclass

_SHORT_TRIP_TICKS = 10
_ALLOWANCE = 1.1
_MAX_OVERHEAD = 30.0
_COMPLAINT_OVERHEAD = 2.5
_COMPLAINT_CHANCE = 0.5


@dataclass(frozen=True, slots=True)
class Trip:
    tick: int
    """When the car arrived."""
    overhead: float
    complaint: bool
    car: str
    regular_cars: int
    smart_cars: int
    tag: str
    """The tag of the arm that the trip started under."""

    def event(self) -> dict[str, bool | int | float | str]:
        return {
            "tick": self.tick,
            "overhead": self.overhead,
            "complaint": self.complaint,
            "car": self.car,
            "regular_cars": self.regular_cars,
            "smart_cars": self.smart_cars,
        }


def overhead_of(ticks: int, free_flow: float) -> float:
    if ticks < _SHORT_TRIP_TICKS:
        return 1.0
    return min(ticks / free_flow / _ALLOWANCE, _MAX_OVERHEAD)


def complains(overhead: float, draw: float) -> bool:
    """`draw` is uniform in [0, 1)."""
    return overhead > _COMPLAINT_OVERHEAD and draw < _COMPLAINT_CHANCE
