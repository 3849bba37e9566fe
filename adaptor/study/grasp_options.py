"""The keys of [search] that belong to `grasp`."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from adaptor.study.base import Section


class GraspOptions(Section):
    beta: float = Field(0.5, ge=0, le=1, description="grasp.")
    plan: Literal["ask", "auto"] = Field(
        "ask", description="grasp: whether a plan for jobs that will not fit waits for a person, or applies itself."
    )
