"""The [target] table of a study file."""

from __future__ import annotations

from pydantic import ConfigDict, Field

from adaptor.study.base import Section
from adaptor.study.sections import Name


class TargetTable(Section):
    """Each target checks its own keys, since other packages can add targets."""

    model_config = ConfigDict(extra="allow")

    type: Name = Field(description="A target of adaptor's, or one that another package adds.")

    def __repr_args__(self) -> list[tuple[str, str]]:
        # The other keys may hold secrets.
        return [("type", self.type)]
