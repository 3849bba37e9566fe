"""The keys of [search] that belong to `active`."""

from __future__ import annotations

from pydantic import Field

from adaptor.study.base import Section


class ActiveOptions(Section):
    batch: int = Field(25, ge=1, description="active: configurations chosen at a time.")
    bias: float = Field(
        8.0, ge=0, le=100, description="active: how strongly good configurations are preferred; 0 maps all alike."
    )
    subsample: int | None = Field(
        None, ge=1, description="active: the candidates for a batch; by default 100, or twice the batch if more."
    )
    particles: int = Field(10, ge=1, le=1000, description="active: trees in each repetition of the model.")
    repetitions: int = Field(20, ge=1, le=100, description="active: independent models that are averaged.")
