"""The keys of [search] that belong to `active`."""

from __future__ import annotations

from pydantic import Field

from adaptor.study.base import Section


class ActiveOptions(Section):
    batch: int = Field(25, ge=1, description="active: configurations chosen at a time.")
