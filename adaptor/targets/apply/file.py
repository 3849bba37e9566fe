"""Applying a configuration by writing a file from a template, and then telling the system to read it."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from pydantic import Field, model_validator

from adaptor.core.capabilities import Capabilities
from adaptor.core.configuration import Configuration
from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.study.base import Name
from adaptor.study.target import CommandList
from adaptor.targets.apply.base import ConfigurationActuator
from adaptor.targets.apply.command import ProgramSettings
from adaptor.targets.apply.commands import ApplyError, Commands, restart_seconds, unapplied
from adaptor.targets.base import ProbeResult
from adaptor.targets.command.template import text_of

_PLACEHOLDER = re.compile(r"(?<!\$)\{([^{}\n]+)\}")


class FileSettings(ProgramSettings):
    path: Name = Field(description="The file to write. It is replaced atomically, and keeps its mode and owner.")
    template: Name | None = Field(
        None, repr=False, description="The file's text, with `{name}` for a parameter's value. Other braces stay."
    )
    template_file: Name | None = Field(None, description="A UTF-8 file with that text, instead of `template`.")
    reload: CommandList | None = Field(
        None,
        repr=False,
        description="A command, or a [list of commands](apply.md#several-commands), to run after each write.",
    )

    @model_validator(mode="after")
    def _check_template(self) -> Self:
        if (self.template is None) == (self.template_file is None):
            raise ValueError("give either template or template_file")
        if "\0" in self.path + (self.template_file or ""):
            raise ValueError("a path may not have a null character")
        return self


class FileActuator(ConfigurationActuator):
    def __init__(self, study: Study) -> None:
        settings = study.target_settings(FileSettings)
        self._study, self._timeout, self._path = study, settings.timeout, study.resolve(settings.path).absolute()
        real = Path(os.path.realpath(self._path))
        if not os.access(real.parent, os.W_OK | os.X_OK) or not real.parent.is_dir():
            raise InputError(f"apply.path: the folder {real.parent} does not exist, or adaptor may not write in it.")
        if real.exists() and not real.is_file():
            raise InputError(f"apply.path: {self._path} is not a regular file.")
        self._template = settings.template or _read(study.resolve(settings.template_file or ""), real)
        self._names = set(_PLACEHOLDER.findall(self._template))
        for name in study.parameters.keys() - self._names:
            for misspelt in get_close_matches(name, self._names - study.parameters.keys(), 1, 0.75):
                raise InputError(f"apply.template: {{{misspelt}}} is not a parameter. Did you mean '{name}'?")
        given = settings.reload
        self._reload = None if given is None else Commands(study, "apply.reload", given, settings.environment)

    @classmethod
    def capabilities(cls, table: Mapping[str, Any]) -> Capabilities:
        return replace(super().capabilities(table), switch_seconds=restart_seconds(table.get("reload")))

    def probe(self, baseline: Configuration) -> ProbeResult:
        lines, passed = (self._reload.lines(baseline), self._reload.parameters) if self._reload else ([], set())
        return ProbeResult(
            [
                f"A change writes {self._path}. Nothing has been applied now.",
                *(f"Then it runs: {line}" for line in lines),
                *unapplied(self._study, self._names | passed, "apply.template"),
            ]
        )

    def change(self, configuration: Configuration, before: Configuration | None) -> None:
        values = {name: text_of(value) for name, value in configuration.items()}
        text = _PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), self._template)
        try:
            write_atomically(self._path, text.encode())
        except OSError as error:
            raise ApplyError(f"{self._path} could not be replaced: {error.strerror}") from None
        if self._reload:
            self._reload.run(configuration, before, self._timeout)


def write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one. A symbolic link stays, and the file keeps its mode and owner."""
    path = Path(os.path.realpath(path))
    old = path.stat() if path.exists() else None
    # Hidden and with another suffix, so that a server which includes *.conf never reads it.
    temporary = path.with_name(f".adaptor-{uuid4().hex}.tmp")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)) as file:
            if old:
                new = os.fstat(file.fileno())
                if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
                    os.chown(temporary, old.st_uid, old.st_gid)
                temporary.chmod(stat.S_IMODE(old.st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _read(template: Path, written: Path) -> str:
    if Path(os.path.realpath(template)) == written:
        raise InputError("apply.template_file: is the same file as apply.path, and would be overwritten. Use a copy.")
    try:
        return template.read_bytes().decode()
    except (OSError, UnicodeDecodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8")
        raise InputError(f"apply.template_file: cannot read {template}: {cause}.") from None
