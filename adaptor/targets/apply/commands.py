"""The commands of an [apply] table: reading them from the study, and running them under a configuration."""

from __future__ import annotations

import os
import shlex
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import suggest
from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.targets.apply.execution import execute
from adaptor.targets.command.settings import parse_run
from adaptor.targets.command.template import ArgumentTemplate, command_line, parse
from adaptor.targets.parallel.processes import describe_exit
from adaptor.targets.secrets import MIN_SECRET_LENGTH, Secrets, variables_in

RESTART_SECONDS = 5.0
"""What a restart is assumed to take, for the estimate of a study's duration."""
_KEYS = ("run", "unless", "when_changed")


class ApplyError(Exception):
    """The system did not take a configuration. `output` is the end of what the program printed."""

    def __init__(self, reason: str, output: str | None = None) -> None:
        super().__init__(reason)
        self.output = output


@dataclass(frozen=True, slots=True, repr=False)
class _Command:
    run: list[ArgumentTemplate]
    unless: list[ArgumentTemplate]
    when_changed: list[str]


class Commands:
    """One command, or a list of them. `given` is the value of the study's key `key`."""

    def __init__(self, study: Study, key: str, given: Any, environment: Mapping[str, str]) -> None:
        if os.name != "posix":
            raise InputError(f"{key}: needs Linux or macOS. On Windows, run adaptor under WSL.")
        if any(not name or "=" in name or "\0" in name for name in environment):
            raise InputError("apply.environment: a variable's name may not be empty, or have '=' in it.")
        self._study, self._folder = study, study.resolve(".").absolute()
        variables = variables_in([*_texts_in(given), *environment.values()])
        self._verbatim = verbatim_values(variables, study)
        self._environment = {
            name: parse(text, f"apply.environment.{name}", study.parameters, self._verbatim)
            for name, text in environment.items()
        }
        named = [(name, text) for name, value in self._environment.items() for text in value.texts]
        self._secrets = Secrets([*named, *variables])
        self._secrets_in_lines = Secrets([*named, *variables], study.variables)
        if isinstance(given, list | tuple) and given and not isinstance(given[0], str):
            self._commands = [self._command(each, f"{key}[{index}]") for index, each in enumerate(given)]
        else:
            self._commands = [self._command(given, key)]

    @property
    def parameters(self) -> set[str]:
        """The parameters that reach a program."""
        templates = [*self._environment.values(), *(each for command in self._commands for each in command.run)]
        return {name for each in templates for name in (*each.names, *dict(each.when))}

    def lines(self, configuration: Configuration) -> list[str]:
        """The command lines, with secrets hidden."""
        return [
            shlex.join(map(self._secrets_in_lines.hide, command_line(command.run, configuration)))
            + (" (only when needed)" if command.unless or command.when_changed else "")
            for command in self._commands
        ]

    def run(self, configuration: Configuration, before: Configuration | None, timeout: float) -> None:
        """Runs them in order, each for up to `timeout` seconds, and raises ApplyError for the first that fails.

        `before` is what the system had, or None if that is not known: every parameter then counts as changed.
        """
        for command in self._commands:
            watched = command.when_changed
            if watched and before and all(before[name] == configuration[name] for name in watched):
                continue
            if command.unless and self._execute(command.unless, configuration, timeout) is None:
                continue
            if error := self._execute(command.run, configuration, timeout):
                raise error

    def _execute(self, run: list[ArgumentTemplate], configuration: Configuration, timeout: float) -> ApplyError | None:
        arguments = command_line(run, configuration)
        variables = {name: value.fill(configuration) for name, value in self._environment.items()}
        program = Path(self._secrets.hide(arguments[0])).name
        try:
            status, output = execute(arguments, variables, self._folder, timeout)
        except (OSError, ValueError) as error:
            return ApplyError(f"{program} could not start: {getattr(error, 'strerror', error)}")
        if status == 0:
            return None
        reason = f"timed out after {timeout:.3g} s" if status is None else describe_exit(status)
        return ApplyError(f"{program} {reason}", self._secrets.stderr(output))

    def _command(self, given: Any, key: str) -> _Command:
        if not isinstance(given, Mapping):
            return _Command(self._arguments(given, key), [], [])
        for name in given.keys() - set(_KEYS):
            raise InputError(f"{key}: unknown key '{name}'. {suggest(name, _KEYS)}")
        watched, parameters = given.get("when_changed", []), self._study.parameters
        if not isinstance(watched, list | tuple):
            raise InputError(f"{key}.when_changed: should be a list of parameters' names, in [ ].")
        for name in map(str, watched):
            if name not in parameters:
                raise InputError(f"{key}.when_changed: '{name}' is not a parameter. {suggest(name, parameters)}")
        unless = self._arguments(given["unless"], f"{key}.unless") if "unless" in given else []
        return _Command(self._arguments(given.get("run"), f"{key}.run"), unless, list(map(str, watched)))

    def _arguments(self, given: Any, key: str) -> list[ArgumentTemplate]:
        if not (isinstance(given, list | tuple) and given and all(isinstance(each, str | dict) for each in given)):
            raise InputError(
                f'{key}: should be a program and its arguments as a list of texts, such as ["nginx", "-s", "reload"]. '
                "No shell splits it."
            )
        run = parse_run(given, key, self._study, self._verbatim)
        program, path = run[0].fill(self._study.baseline), self._environment.get("PATH")
        folders = os.get_exec_path({"PATH": path.fill(self._study.baseline)} if path else None)
        searched = os.pathsep.join(str(self._folder / each) for each in folders)
        if not shutil.which(self._folder / program if os.sep in program else program, path=searched):
            where = f"in {self._folder}" if os.sep in program else "on the PATH"
            raise InputError(self._secrets.hide(f"{key}: there is no executable program '{program}' {where}."))
        return run


def restart_seconds(given: Any) -> float:
    """RESTART_SECONDS if the commands, which are not validated yet, seem to restart the system. Otherwise 0."""
    return RESTART_SECONDS if any("restart" in text for text in _texts_in(given)) else 0.0


def verbatim_values(variables: list[tuple[str, str]], study: Study) -> list[str]:
    """The values from `${NAME}` whose braces are literal, as in a password."""
    with_braces = (value for _, value in variables if len(value) >= MIN_SECRET_LENGTH and {"{", "}"} & set(value))
    return [value for value in with_braces if not any(f"{{{name}}}" in value for name in study.parameters)]


def unapplied(study: Study, applied: set[str], key: str) -> list[str]:
    """A finding for each parameter that the actuator leaves out. The measurement may still take it."""
    return [
        f"The parameter {name} is not applied. Unless the measurement takes it, put {{{name}}} in {key}."
        for name in study.parameters
        if name not in applied
    ]


def _texts_in(node: Any) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, Mapping | list | tuple):
        for each in node.values() if isinstance(node, Mapping) else node:
            yield from _texts_in(each)
