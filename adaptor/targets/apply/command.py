"""Applying a configuration by running commands, such as `redis-cli`, `kubectl` or `systemctl`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import Field

from adaptor.core.capabilities import Capabilities
from adaptor.core.configuration import Configuration
from adaptor.study import Study
from adaptor.study.base import Section
from adaptor.study.target import CommandList
from adaptor.targets.apply.base import ConfigurationActuator
from adaptor.targets.apply.commands import Commands, restart_seconds, unapplied
from adaptor.targets.base import ProbeResult


class ProgramSettings(Section):
    environment: dict[str, str] = Field(
        default_factory=dict,
        repr=False,
        description="Variables on top of adaptor's own, also for `ready`. `{name}` works here too.",
    )
    timeout: float = Field(120, gt=0, le=86_400, description="Seconds that each command may take.")


class ApplyCommandSettings(ProgramSettings):
    run: CommandList = Field(
        repr=False,
        description="A program and its arguments, with `{name}` for a parameter's value, or a "
        "[list of such commands](apply.md#several-commands). No shell reads them.",
    )


class CommandActuator(ConfigurationActuator):
    def __init__(self, study: Study) -> None:
        settings = study.target_settings(ApplyCommandSettings)
        self._study, self._timeout = study, settings.timeout
        self._commands = Commands(study, "apply.run", settings.run, settings.environment)

    @classmethod
    def capabilities(cls, table: Mapping[str, Any]) -> Capabilities:
        return replace(super().capabilities(table), switch_seconds=restart_seconds(table.get("run")))

    def probe(self, baseline: Configuration) -> ProbeResult:
        lines = [f"The baseline is applied with: {line}" for line in self._commands.lines(baseline)]
        left_out = unapplied(self._study, self._commands.parameters, "apply.run")
        return ProbeResult([*lines, "Nothing has been applied now.", *left_out])

    def change(self, configuration: Configuration, before: Configuration | None) -> None:
        self._commands.run(configuration, before, self._timeout)
