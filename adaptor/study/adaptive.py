"""The table [sampling.adaptive]: a preset of the stopping rule, and single thresholds that overrule it."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from pydantic import Field

from adaptor.stats.stopping import PRESETS, Thresholds
from adaptor.study.base import Section


class Adaptive(Section):
    preset: Literal["tuned", "paper"] = Field("tuned", description="The thresholds that the other keys overrule.")
    first_look: int | None = Field(None, ge=10, description="Samples before the rule first looks.")
    look_every: int | None = Field(None, ge=1, description="The fewest samples between two looks.")
    cap: int | None = Field(None, ge=10, description="The most samples of a trial.")
    constant_spread: float | None = Field(None, ge=0, description="constant: the range, as a share of the mean.")

    @property
    def thresholds(self) -> Thresholds:
        return replace(PRESETS[self.preset], **self.model_dump(exclude={"preset"}, exclude_none=True))
