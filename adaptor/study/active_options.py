"""The keys of [search] that belong to `active`."""

from __future__ import annotations

from pydantic import Field

from adaptor.study.base import Section


class ActiveOptions(Section):
    batch: int = Field(
        25,
        ge=1,
        description="active: Configurations chosen at a time. The first batch is random, so keep it well below the "
        "budget.",
    )
    bias: float = Field(
        8.0,
        ge=0,
        le=100,
        description="active: How strongly good configurations are preferred. 0 maps the whole space alike.",
    )
    subsample: int | None = Field(
        None,
        ge=1,
        description="active: The configurations that a batch is chosen from; never fewer than the batch. By default "
        "100, or twice the batch if that is more.",
    )
    particles: int = Field(10, ge=1, le=1000, description="active: Trees in each repetition of the model.")
    repetitions: int = Field(
        20,
        ge=1,
        le=100,
        description="active: Independent models that are averaged; half as many from 1,024 results on.",
    )
