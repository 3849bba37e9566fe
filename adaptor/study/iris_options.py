"""The keys of [search] that belong to `iris`."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator

from adaptor.core.configuration import Configuration
from adaptor.study.base import Section


class IrisOptions(Section):
    alpha: float = Field(
        0.5,
        ge=0,
        le=1,
        description="iris: 0 follows the response alone, 1 covers evenly. Lower it for a sharp knee, raise it for a "
        "peak or for noise.",
    )
    initial_points: int | None = Field(
        None,
        ge=2,
        description="iris: Trials that the guess places. By default 3^d for d parameters. Where that is over three "
        "quarters of the budget: the corners and the centre, or as many corners as fit, and at least d + "
        "1.",
    )
    guess: Literal["knowledge", "linear"] | tuple[Configuration, ...] = Field(
        "knowledge",
        description="iris: [The response that you expect](iris.md#the-guess), or a list of its points. Without "
        "knowledge, the default is linear.",
    )
    spline: Literal["shape-preserving", "cubic"] = Field(
        "shape-preserving",
        description='iris: The surface over one parameter: PCHIP, or the paper\'s `"cubic"`, with natural ends.',
    )

    @field_validator("guess", mode="wrap")
    @classmethod
    def _check_guess(cls, value: object, check: ValidatorFunctionWrapHandler) -> object:
        try:
            return check(value)
        except ValidationError:
            raise ValueError(
                'should be "knowledge", "linear", or a list of points with the parameters and the metric, '
                "such as [{ load = 10, latency = 2 }, { load = 90, latency = 40 }]"
            ) from None
