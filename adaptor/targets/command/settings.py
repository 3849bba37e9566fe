"""The [target] table of a command, checked against the rest of the study."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any, Literal

from pydantic import Field, field_validator

from adaptor.core.configuration import Value
from adaptor.core.events import SECONDS_FIELD
from adaptor.core.formatting import suggest
from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.study.base import Section
from adaptor.targets.command.evaluator import SECONDS, CommandEvaluator
from adaptor.targets.command.patterns import FieldPattern
from adaptor.targets.command.template import ArgumentTemplate, parse
from adaptor.targets.secrets import MIN_SECRET_LENGTH, variables_in

MAX_PROGRAMS = 100


Argument = str | dict[str, Any]
"""An item of `run`: an argument, or a table of arguments and their condition."""


class CommandSettings(Section):
    run: tuple[Argument, ...] = Field(
        min_length=1,
        repr=False,
        description="The program and its arguments, with `{name}` for a parameter's value. No shell reads them: each "
        "item stays one argument, whatever is in it. An item such as "
        '`{ arguments = ["--long"], when = { long = true } }` is passed only under that condition.',
    )
    environment: dict[str, str] = Field(
        default_factory=dict, repr=False, description="Variables on top of adaptor's own. `{name}` works here too."
    )
    timeout: float = Field(3600, gt=0, description="Seconds that one run may take.")
    output: Literal["time", "json"] = Field(
        "time",
        description='`"time"`: the event is `{"seconds": wall time}`, and standard output is discarded. `"json"`: the '
        "event is the last JSON object in the last 256 KB of standard output, with `seconds` added "
        "unless it has one.",
    )
    patterns: dict[str, str | dict[str, Any]] = Field(
        default_factory=dict,
        description="[Fields to read from the output](test-beds.md#metrics-from-text): for each, a regular expression "
        "with one group, or `{ pattern = '...', default = 0 }` for a line that may be absent.",
    )

    @field_validator("run", mode="before")
    @classmethod
    def _check_run(cls, run: Any) -> Any:
        if isinstance(run, str):
            raise ValueError('should be a list, such as ["zstd", "-{level}", "input.bin"]: no shell splits it')
        for index, item in enumerate(run if isinstance(run, list | tuple) else ()):
            if not isinstance(item, str | dict):
                raise ValueError(f"item {index} should be text; put it in quotes")
        return run

    @field_validator("environment")
    @classmethod
    def _check_names(cls, environment: dict[str, str]) -> dict[str, str]:
        if any(not name or "=" in name or "\0" in name for name in environment):
            raise ValueError("a variable's name may not be empty, or have '=' in it")
        return environment


def command_of(study: Study) -> CommandEvaluator:
    settings, parameters = study.target_settings(CommandSettings), study.parameters
    key = study.target_key
    patterns = {name: _pattern(given, f"{key}.patterns.{name}") for name, given in settings.patterns.items()}
    if settings.output == "time":
        _require_known_fields(study, key, patterns)
    variables = variables_in([*texts_of(settings.run), *settings.environment.values()])
    verbatim = [
        value
        for _, value in variables
        if len(value) >= MIN_SECRET_LENGTH
        and not any(f"{{{name}}}" in value for name in parameters)
        and {"{", "}"} & set(value)
    ]
    run = parse_run(settings.run, f"{key}.run", study, verbatim)
    environment = {
        name: parse(text, f"{key}.environment.{name}", parameters, verbatim)
        for name, text in settings.environment.items()
    }
    return CommandEvaluator(
        run=run,
        environment=environment,
        folder=study.resolve(".").absolute(),
        timeout=settings.timeout,
        reads_json=settings.output == "json",
        programs=_programs(run[0], study),
        secrets=[*((name, text) for name, value in environment.items() for text in value.texts), *variables],
        patterns=patterns,
        key=key,
        is_configured_elsewhere=study.apply is not None,
        timed_fields=(SECONDS, SECONDS_FIELD) if study.reads_seconds else (SECONDS,),
        variables=study.variables,
    )


def texts_of(run: Sequence[Argument]) -> list[str]:
    """Every argument as it is written, whatever its condition."""
    return [str(text) for item in run for text in _listed(item if isinstance(item, str) else item.get("arguments", []))]


def parse_run(
    run: Sequence[Argument], key: str, study: Study, verbatim: Collection[str] = ()
) -> list[ArgumentTemplate]:
    """Parses a command line, for `command_line` to fill in. `key` is its name in error messages."""
    templates = []
    for index, item in enumerate(run):
        where = f"{key}[{index}]"
        if isinstance(item, str):
            templates.append(parse(item, where, study.parameters, verbatim))
            continue
        if index == 0:
            raise InputError(f"{where}: is the program, which cannot have a condition. Write it as text.")
        texts, when = _listed(item.get("arguments")), item.get("when")
        is_complete = item.keys() == {"arguments", "when"} and isinstance(when, dict)
        if not (is_complete and when and texts and all(isinstance(text, str) for text in texts)):
            raise InputError(
                f'{where}: should be text, or a table such as {{ arguments = ["--long"], when = {{ long = true }} }}.'
            )
        condition = tuple((name, _values(name, when[name], f"{where}.when", study)) for name in when)
        templates += [replace(parse(text, where, study.parameters, verbatim), when=condition) for text in texts]
    return templates


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _values(name: str, given: Any, key: str, study: Study) -> tuple[Value, ...]:
    if name not in study.parameters:
        raise InputError(f"{key}: '{name}' is not a parameter. {suggest(name, study.parameters)}")
    values = []
    for each in _listed(given) or [given]:
        if (value := study.parameters[name].admit(each)) is None:
            raise InputError(f"{key}.{name}: {each!r} is not among the values of parameters.{name}.")
        values.append(value)
    return tuple(values)


def _pattern(given: str | dict[str, Any], key: str) -> FieldPattern:
    table: dict[str, Any] = {"pattern": given} if isinstance(given, str) else given
    text, default = table.get("pattern"), table.get("default")
    has_number = default is None or (type(default) in (int, float) and math.isfinite(default))
    if not isinstance(text, str) or not has_number or table.keys() - {"pattern", "default"}:
        raise InputError(
            f"{key}: should be a regular expression, or a table such as {{ pattern = '...', default = 0 }}."
        )
    try:
        expression = re.compile(text, re.MULTILINE)
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"{key}: is not a regular expression: {error}.") from None
    if expression.groups != 1:
        raise InputError(
            f"{key}: has {expression.groups} groups, and needs one around the value, as in 'tps = ([0-9.]+)'. "
            r"Write (?:...) for any other group, and \( for a parenthesis itself."
        )
    return FieldPattern(expression, default)


def _require_known_fields(study: Study, key: str, patterns: Collection[str]) -> None:
    for field in study.fields:
        if field in (SECONDS, SECONDS_FIELD) or field in patterns:
            continue
        if patterns:
            raise InputError(
                f"{key}.patterns: the study reads '{field}', which has no pattern. {suggest(field, patterns)}"
            )
        raise InputError(
            f"{key}.output: with \"time\", an event has only '{SECONDS}', and the study reads '{field}'. "
            f'Use "{SECONDS}", give it a pattern in [{key}.patterns], '
            'or set output = "json" and let the program print it.'
        )


def _programs(program: ArgumentTemplate, study: Study) -> list[str]:
    """Every program that the first argument can name, since a parameter may choose it."""
    values = [getattr(study.parameters[name], "values", [study.baseline[name]]) for name in program.names]
    return [
        program.fill(dict(zip(program.names, each, strict=True))) for each in islice(product(*values), MAX_PROGRAMS)
    ]
