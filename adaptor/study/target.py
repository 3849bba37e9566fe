"""The [target] table of a study file, and the event sources and actuators that it can name."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import ConfigDict, Field

from adaptor.core.capabilities import Capabilities
from adaptor.core.plugins import Registry
from adaptor.errors import InputError
from adaptor.study.base import Section
from adaptor.study.sections import Name

# An entry has `capabilities(table)`, and `open_source(study)` or `open_actuator(study)`. A subclass of EventSource or
# Actuator inherits them. The built-in entries are packages, which import their client libraries only when opened.
SOURCES = Registry("adaptor.sources", {k: f"adaptor.targets.{k}" for k in ("command", "http", "kafka", "replay")})
ACTUATORS = Registry("adaptor.actuators", {k: f"adaptor.targets.{k}" for k in ("http", "kafka")})


class TargetTable(Section):
    """Each target checks its own keys, since other packages can add targets."""

    model_config = ConfigDict(extra="allow")

    type: Name = Field(description="A target of adaptor's, or one that another package adds.")

    def __repr_args__(self) -> list[tuple[str, str]]:
        # The other keys may hold secrets.
        return [("type", self.type)]


def capabilities_of(table: Mapping[str, Any]) -> Capabilities:
    """Takes a [target] table that may be invalid. An unknown type gets the defaults, and fails when it is opened."""
    source = _declared(SOURCES, table)
    return source.combined_with(_declared(ACTUATORS, table["actuator"])) if "actuator" in table else source


def _declared(registry: Registry, table: object) -> Capabilities:
    capabilities = Capabilities()
    if isinstance(table, Mapping) and isinstance(table.get("type"), str):
        with suppress(InputError):
            capabilities = registry.load(table["type"], "type").capabilities(table)
    return capabilities
