"""The keys of [search] that belong to `iris`."""

from __future__ import annotations

from pydantic import Field

from adaptor.study.base import Section


class IrisOptions(Section):
    alpha: float = Field(0.5, ge=0, description="iris.")
