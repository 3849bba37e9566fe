"""Measuring a configuration by running a program under it."""

from __future__ import annotations

import json
import os
import shlex
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from adaptor.core.configuration import Configuration
from adaptor.errors import InputError
from adaptor.targets.command.execution import Execution, execute
from adaptor.targets.command.output import last_object
from adaptor.targets.command.patterns import FieldPattern, NoMatchError, fields_in
from adaptor.targets.command.template import ArgumentTemplate, command_line
from adaptor.targets.parallel.job import Crash, Evaluator, Job, Measurement
from adaptor.targets.parallel.processes import describe_exit
from adaptor.targets.secrets import Secrets

SECONDS = "seconds"


@dataclass(frozen=True, repr=False)
class CommandEvaluator(Evaluator):
    run: list[ArgumentTemplate]
    environment: dict[str, ArgumentTemplate]
    folder: Path
    timeout: float
    reads_json: bool
    programs: list[str]
    """The programs that must exist: several if a parameter chooses the program."""
    secrets: list[tuple[str, str]]
    patterns: dict[str, FieldPattern] = field(default_factory=dict)
    key: str = "target"
    """The table's name in messages."""
    is_configured_elsewhere: bool = False
    """Whether an actuator applies the parameters, so that the program need not be given any."""
    timed_fields: tuple[str, ...] = (SECONDS,)
    """The fields that get the run's wall time, unless the program prints them."""
    variables: frozenset[str] | None = None
    """As `Study.variables`."""

    def prepare(self) -> None:
        if not self.folder.is_dir():
            raise InputError(f"The study's folder {self.folder} does not exist, and the command runs in it.")
        path = self.environment.get("PATH")
        if path and path.names:
            return
        folders = os.get_exec_path({"PATH": path.fill({})} if path else None)
        searched = os.pathsep.join(str(self.folder / each) for each in folders)
        for program in self.programs:
            if not shutil.which(self.folder / program if os.sep in program else program, path=searched):
                raise InputError(Secrets(self.secrets).hide(f"{self.key}.run: {self._why_not_found(program)}"))

    def measure(self, job: Job) -> Iterator[Measurement | Crash]:
        arm = job.arm(0)
        arguments = command_line(self.run, arm.configuration)
        variables = {name: value.fill(arm.configuration) for name, value in self.environment.items()}
        try:
            done = execute(arguments, variables, self.folder, self.timeout, self.reads_json or bool(self.patterns))
        except (OSError, ValueError) as error:
            yield self._crash(arguments[0], f"could not start: {getattr(error, 'strerror', error)}", "")
            return
        event = last_object(done.stdout) if self.reads_json else {}
        if done.status != 0 or event is None:
            yield self._crash(arguments[0], self._failure_reason(done), done.stderr)
            return
        try:
            event |= fields_in(self.patterns, done.stdout, done.stderr)
        except NoMatchError as error:
            # The user needs to see what was printed in order to correct the pattern.
            yield self._crash(arguments[0], str(error), done.stdout + done.stderr)
            return
        for name in self.timed_fields:
            event.setdefault(name, done.seconds)
        yield arm.tag, json.dumps(event, ensure_ascii=False).encode(errors="replace")

    def findings(self, baseline: Configuration) -> list[str]:
        hide = Secrets(self.secrets, self.variables).hide
        line = shlex.join(map(hide, command_line(self.run, baseline)))
        used = {name for template in (*self.run, *self.environment.values()) for name in template.names}
        used |= {name for template in self.run for name, _ in template.when}
        return [
            f"The baseline runs as: {line}",
            f"It runs in {self.folder}, for up to {self.timeout:g} s. It has not been run now.",
            *(
                f"The parameter {name} does not reach the program: "
                f"put {{{name}}} in {self.key}.run or {self.key}.environment."
                for name in baseline
                if name not in used and not self.is_configured_elsewhere
            ),
        ]

    def _why_not_found(self, program: str) -> str:
        if program and (self.folder / program).is_file():
            fix = "is not executable. Use chmod +x" if os.sep in program else f"is not on the PATH. Write ./{program}"
            return f"'{program}' {fix}, or name its interpreter first."
        hint = " No shell splits it: give each argument as an item of its own." if " " in program else ""
        return f"there is no program '{program}' {f'in {self.folder}' if os.sep in program else 'on the PATH'}.{hint}"

    def _failure_reason(self, done: Execution) -> str:
        if done.status is None:
            return f"timed out after {self.timeout:g} s"
        return describe_exit(done.status) if done.status else "printed no JSON object, or its last one was broken"

    def _crash(self, program: str, reason: str, stderr: str) -> Crash:
        secrets = Secrets(self.secrets)
        return Crash(f"{Path(secrets.hide(program)).name} {reason}", secrets.stderr(stderr))
