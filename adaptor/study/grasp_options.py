"""The keys of [search] that belong to `grasp`."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import Field, model_validator

from adaptor.study.base import Section

GOOD_SHARE = 0.2


class GraspOptions(Section):
    beta: float = Field(0.9, ge=0, le=1, description="grasp: Greed: 0 takes any value of a parameter, 1 only its best.")
    neighbours: int = Field(
        3, ge=0, le=1000, description="grasp: Jobs queued around each constructed one. Raise it for a longer queue."
    )
    first_jobs: int | None = Field(
        None,
        ge=0,
        le=1000,
        description="grasp: Random jobs at the start. By default 10 and at most a third of the budget, less one for "
        "each cell of knowledge.",
    )
    levels: int | None = Field(
        None,
        ge=2,
        le=1000,
        description="grasp: Evenly spaced values of a float, or of an integer with over 64. By default 21, and more "
        "where the budget needs them. If set, it holds for every integer.",
    )
    good_share: float = Field(GOOD_SHARE, gt=0, lt=1, description="grasp: The part of the results that counts as good.")
    good_value: float | None = Field(
        None,
        description="grasp: Instead of `good_share`: a result is good if it is at least as good as this, in the "
        "metric's own unit.",
    )
    radius: float = Field(
        1.5, ge=1, le=10, description="grasp: A cluster's reach, in [steps](grasp.md#how-jobs-are-chosen)."
    )
    warn_after: float = Field(
        0.7, ge=0, lt=1, description="grasp: The part of the budget or the time that passes before any warning."
    )
    exploitation: float = Field(
        0.5, ge=0, le=1, description="grasp: The part of a plan's jobs that goes to the clusters."
    )
    spread: Literal["quality", "even", "best"] = Field(
        "quality", description="grasp: How the clusters share that part: by quality, evenly, or the best first."
    )
    plan: Literal["ask", "auto"] = Field(
        "ask", description="grasp: Whether a plan for jobs that will not fit waits for an operator, or applies itself."
    )

    @model_validator(mode="after")
    def _check_good(self) -> Self:
        if self.good_value is not None and self.good_share != GOOD_SHARE:
            raise ValueError("give either good_share or good_value, not both")
        return self
