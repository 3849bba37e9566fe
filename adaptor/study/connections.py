"""The tables of a study file that say where the system and the store are."""

from __future__ import annotations

from typing import Literal

from pydantic import ConfigDict

from adaptor.study.base import Section
from adaptor.study.sections import Name


class TargetTable(Section):
    """Each target checks its own keys, since other packages can add targets."""

    model_config = ConfigDict(extra="allow")

    type: Name

    def __repr_args__(self) -> list[tuple[str, str]]:
        # The other keys may hold secrets.
        return [("type", self.type)]


class SqliteSettings(Section):
    type: Literal["sqlite"] = "sqlite"
    path: Name | None = None
