"""What a user can set: the world, and the router's parameters."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Self

from pydantic import Field, ValidationError, model_validator

from adaptor.core.configuration import Configuration, Value
from adaptor.core.formatting import suggest
from adaptor.errors import InputError
from adaptor.study.base import Section


class RushHour(Section):
    """The last `lasts` ticks of `every` are a rush hour, with these cars on top of the usual ones."""

    every: int = Field(ge=2, description="Ticks from one rush hour to the next.")
    lasts: int = Field(ge=1, description="The last so many ticks of `every` are the rush hour.")
    regular_cars: int = Field(0, ge=0, description="Regular cars on top of the usual ones.")
    smart_cars: int = Field(0, ge=0, description="Smart cars on top of the usual ones.")

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.lasts >= self.every:
            raise ValueError(f"lasts ({self.lasts}) must be below every ({self.every}), or the rush never ends")
        return self


class SimulationSettings(Section):
    """The keys of a study's [target] table."""

    regular_cars: int = Field(300, ge=0, description="Cars that SUMO routes. They add traffic and report nothing.")
    smart_cars: int = Field(300, ge=1, description="Cars that use the tunable router and report each trip.")
    map: Path | None = Field(
        None, description="A SUMO network, `.net.xml` or `.net.xml.gz`. By default a generated town of 430 junctions."
    )
    mesoscopic: bool = Field(
        False,
        description="SUMO's queue model. It is [faster](crowdnav.md#speed), but its overheads are far lower and do "
        "not compare with the default mode's; the result's notes say so.",
    )
    rush_hour: RushHour | None = Field(
        None, description="More cars at regular times, as in `{ every = 8000, lasts = 3000, smart_cars = 120 }`."
    )


class RouterParameters(Section):
    """The defaults are those of the original CrowdNav."""

    route_random_sigma: float = Field(0, ge=0)
    exploration_percentage: float = Field(0, ge=0, le=1)
    max_speed_and_length_factor: float = Field(1, ge=0)
    average_edge_duration_factor: float = Field(1, ge=0)
    freshness_update_factor: float = Field(10, ge=0)
    freshness_cut_off_value: float = Field(90, gt=0)
    re_route_every_ticks: float = Field(60, ge=1)


def check_names(names: Iterable[str]) -> None:
    known = RouterParameters.model_fields
    for name in names:
        if name not in known:
            raise InputError(f"CrowdNav has no parameter '{name}'. {suggest(name, known)}")


def router_parameters(configuration: Configuration) -> RouterParameters:
    """The configuration completed with defaults, or an InputError that names what is wrong with it."""
    try:
        return _validate_once(**configuration)
    except TypeError:  # A wrong value, such as a list, may be unhashable.
        return _validate(configuration)


@lru_cache(typed=True)
def _validate_once(**configuration: Value) -> RouterParameters:
    """Cached, since it is called for every trip, and most trips share a few configurations."""
    return _validate(configuration)


def _validate(configuration: Configuration) -> RouterParameters:
    check_names(configuration)
    try:
        return RouterParameters.model_validate(configuration)
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        reason = problem["msg"].replace("Input", "it", 1)
        raise InputError(f"CrowdNav cannot use {name} = {configuration[name]!r}: {reason}.") from None
