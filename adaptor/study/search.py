"""The [search] table of a study file."""

from __future__ import annotations

from contextlib import suppress
from datetime import datetime
from typing import Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import suggest
from adaptor.core.plugins import Registry
from adaptor.study.active_options import ActiveOptions
from adaptor.study.base import Alpha, Section
from adaptor.study.grasp_options import GraspOptions
from adaptor.study.iris_options import IrisOptions

_BUILT_IN = {
    "staged": "staged:Staged",
    "bayes": "bayes:Bayes",
    "paper": "paper:Paper",
    "factorial": "factorial:Factorial",
    "grid": "grid:Grid",
    "list": "listed:Listed",
    "iris": "iris.strategy:Iris",
    "active": "active.strategy:Active",
    "grasp": "grasp.strategy:Grasp",
}
STRATEGIES = Registry("adaptor.strategies", {name: f"adaptor.search.strategies.{at}" for name, at in _BUILT_IN.items()})
"""The built-in and the installed strategies. They are imported on demand, since some take a second to load."""

STORED = "stored"
"""The validation context of a study's definition that comes from a journal."""
SWEEPS: dict[str, type[Section]] = {"iris": IrisOptions, "active": ActiveOptions, "grasp": GraspOptions}
"""The strategies for test beds, each with the model of its own keys."""
ALLOCATING = ("staged", "bayes")
"""The strategies that size their own trials by default."""


class Search(GraspOptions, ActiveOptions, IrisOptions):
    strategy: str = Field(
        "staged",
        description="The [strategy](search.md#strategies) that proposes candidates.",
        json_schema_extra={"enum": [*_BUILT_IN]},
    )
    budget: int | None = Field(
        None,
        ge=1,
        description="Trials before the confirmation, screening included. By default `staged` and `bayes` go by "
        "`events`, or run 12 trials if only `sampling.samples` is set. The other defaults are 12 under `paper`; the "
        "whole list or grid; four rounds of a `factorial` design; 12 for each parameter under `iris`; 200 under "
        "`active`. `grasp` ends at the budget or the deadline, and with neither it runs 50 jobs and never warns. These "
        "three end sooner once the space is used up.",
    )
    events: int | None = Field(
        None,
        ge=1,
        le=10**15,
        description="[All the events](events.md) that a search may use, control and warm-up included, but not the "
        "confirmation. Unless `sampling.samples` is set, adaptor sizes the trials. Without that key and `budget`, "
        "`staged` and `bayes` have 40,000 by default, or 60 for a command and Prometheus.",
    )
    deadline: float | datetime | None = Field(
        None,
        description="When the search ends with its best so far: seconds after its first trial began, or a date and "
        "time. A trial that it cuts short cannot win.",
    )
    constraints: tuple[str, ...] = Field(
        (), description='[Constraints](search.md#constraints) between parameters, such as `["pre + post >= 1"]`.'
    )
    configurations: tuple[Configuration, ...] = Field(
        (), description="list: The configurations to try. A value that is left out is the baseline's."
    )
    points: int | None = Field(
        None, ge=2, description="grid: Values of each number. By default 5, or the most that fit the budget."
    )
    design: Literal["auto", "full", "fractional", "plackett-burman"] = Field(
        "auto", description='factorial: The design. `"auto"` takes the first of the others that fits the budget.'
    )
    effects: int = Field(3, ge=1, description="factorial: Stop once this many effects are significant.")
    significance: Alpha = Field(0.0005, description="factorial: The highest p of a significant effect.")

    @field_validator("deadline", mode="wrap")
    @classmethod
    def _check_deadline(cls, value: object, check: ValidatorFunctionWrapHandler) -> object:
        with suppress(ValidationError):
            deadline = check(value)
            if isinstance(deadline, datetime):
                return deadline.astimezone()
            if deadline is None or deadline > 0:
                return deadline
        raise ValueError("should be a number of seconds above 0, or a date and time such as 2030-01-31T18:00:00")

    @field_validator("strategy")
    @classmethod
    def _check_strategy(cls, name: str, info: ValidationInfo) -> str:
        """A stored journal must open even if its strategy has been uninstalled."""
        if info.context != STORED and not STRATEGIES.find(name):
            raise ValueError(f"unknown value {name!r}. {suggest(name, STRATEGIES.names())}")
        return name

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        owners = {"configurations": "list", "points": "grid"}
        owners |= dict.fromkeys(("design", "effects", "significance"), "factorial")
        owners |= {key: sweep for sweep, options in SWEEPS.items() for key in options.model_fields}
        for key, owner in owners.items():
            if self.strategy != owner and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'{key} belongs to strategy = "{owner}"; set that, or remove the key')
        if self.strategy == "list" and not self.configurations:
            raise ValueError('strategy = "list" needs configurations = [{ name = value }, ...]')
        return self

    @property
    def is_deadline_only(self) -> bool:
        """Whether only the deadline ends the search, as for `grasp` without a budget."""
        return self.strategy == "grasp" and self.deadline is not None and self.budget is None
