"""The keys of [search] that belong to `grasp`."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import Field, model_validator

from adaptor.study.base import Section

GOOD_SHARE = 0.2


class GraspOptions(Section):
    beta: float = Field(0.9, ge=0, le=1, description="grasp: 0 takes any value of a parameter, 1 only its best.")
    neighbours: int = Field(3, ge=0, le=1000, description="grasp: jobs queued around each constructed one.")
    first_jobs: int | None = Field(
        None, ge=0, le=1000, description="grasp: random jobs at the start. By default 10, or a third of the budget."
    )
    levels: int | None = Field(
        None, ge=2, le=1000, description="grasp: values of a float or a wide integer. By default at least 21."
    )
    good_share: float = Field(GOOD_SHARE, gt=0, lt=1, description="grasp: this part of the results counts as good.")
    good_value: float | None = Field(None, description="grasp: or else a result that is at least as good as this.")
    radius: float = Field(1.5, ge=1, le=10, description="grasp: how far a cluster reaches, in steps of a parameter.")
    warn_after: float = Field(
        0.7, ge=0, lt=1, description="grasp: the part of the budget or the time that passes before any warning."
    )
    exploitation: float = Field(0.5, ge=0, le=1, description="grasp: the part of a plan's jobs inside the clusters.")
    spread: Literal["quality", "even", "best"] = Field(
        "quality", description="grasp: how a plan shares its jobs among the clusters."
    )
    plan: Literal["ask", "auto"] = Field(
        "ask", description="grasp: whether a plan for jobs that will not fit waits for a person, or applies itself."
    )

    @model_validator(mode="after")
    def _check_good(self) -> Self:
        if self.good_value is not None and self.good_share != GOOD_SHARE:
            raise ValueError("give either good_share or good_value, not both")
        return self
