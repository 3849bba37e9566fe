"""The [target], [apply] and [measure] tables of a study file, and the event sources and actuators that they name."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field

from adaptor.core.capabilities import Capabilities
from adaptor.core.plugins import Registry
from adaptor.errors import InputError
from adaptor.study.base import Name, Section
from adaptor.study.urls import Url

# An entry has `capabilities(table)`, and `open_source(study)` or `open_actuator(study)`. A subclass of EventSource or
# Actuator inherits them. The built-in entries are packages, which import their client libraries only when opened.
SOURCES = Registry(
    "adaptor.sources", {k: f"adaptor.targets.{k}" for k in ("command", "http", "kafka", "prometheus", "replay")}
)
ACTUATORS = Registry(
    "adaptor.actuators",
    {
        "command": "adaptor.targets.apply.command:CommandActuator",
        "file": "adaptor.targets.apply.file:FileActuator",
        **{k: f"adaptor.targets.{k}" for k in ("http", "kafka", "openfeature")},
    },
)
READY_SECONDS = 1.0
"""What a readiness check is assumed to take, for the estimate of a study's duration."""


def _refuse_text(given: Any) -> Any:
    if isinstance(given, str):
        raise ValueError('should be a list, such as ["nginx", "-s", "reload"]: no shell splits it')
    return given


CommandList = Annotated[tuple[Any, ...], Field(min_length=1), BeforeValidator(_refuse_text)]
"""A command, or a list of commands. `targets/apply/commands.py` checks the items."""


class TargetTable(Section):
    """Each target checks its own keys, since other packages can add targets."""

    model_config = ConfigDict(extra="allow")

    type: Name = Field(description="A target of adaptor's, or one that another package adds.")

    def __repr_args__(self) -> list[tuple[str, str]]:
        # The other keys may hold secrets.
        return [("type", self.type)]


class MeasureTable(TargetTable):
    type: Name = Field(description="An event source of adaptor's, or one that another package adds.")


class ApplyTable(TargetTable):
    """The keys that every actuator has. Each checks the others itself."""

    type: Name = Field(description="An actuator of adaptor's, or one that another package adds.")
    settle: float = Field(0, ge=0, description="Seconds after a change before events count for the new configuration.")
    ready: CommandList | None = Field(
        None,
        description="A [readiness check](apply.md#readiness-and-settling): a command that is repeated after each "
        "change until it succeeds.",
    )
    ready_url: Url | None = Field(None, description="The same as a URL, which must answer a GET with a 2xx status.")
    ready_timeout: float = Field(
        60, gt=0, le=86_400, description="Seconds until a change that is not ready has failed."
    )


def capabilities_of(tables: Mapping[str, Any]) -> Capabilities:
    """Takes a study's tables, which may be invalid. An unknown type gets the defaults, and fails when it is opened."""
    source = _declared(SOURCES, _keys(tables.get("measure") or tables.get("target")))
    if not (apply := _keys(tables.get("apply"))):
        return source
    actuator = _declared(ACTUATORS, apply)
    # A benchmark measures the one system that it is pointed at, and cannot choose a client's arm.
    source = replace(source, splits_traffic=False) if source.is_live is False else source
    waits = _settle(apply) + (READY_SECONDS if apply.get("ready") or apply.get("ready_url") else 0)
    return source.combined_with(replace(actuator, switch_seconds=actuator.switch_seconds + waits))


def _keys(table: object) -> Mapping[str, Any]:
    return dict(table) if isinstance(table, Mapping | TargetTable) else {}


def _settle(table: Mapping[str, Any]) -> float:
    return float(table["settle"]) if isinstance(table.get("settle"), int | float) else 0.0


def _declared(registry: Registry, table: Mapping[str, Any]) -> Capabilities:
    capabilities = Capabilities()
    if isinstance(table.get("type"), str):
        with suppress(InputError):
            capabilities = registry.load(table["type"], "type").capabilities(table)
    return capabilities
