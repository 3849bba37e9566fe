"""The [target] table of a command, checked against the rest of the study."""

from __future__ import annotations

from itertools import islice, product
from typing import Any, Literal

from pydantic import Field, field_validator

from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.study.base import Section
from adaptor.targets.command.evaluator import SECONDS, CommandEvaluator
from adaptor.targets.command.template import ArgumentTemplate, parse
from adaptor.targets.secrets import MIN_SECRET_LENGTH, variables_in

MAX_PROGRAMS = 100


class CommandSettings(Section):
    run: tuple[str, ...] = Field(
        min_length=1,
        repr=False,
        description="The program and its arguments, with `{name}` for a parameter's value. No shell reads them: each "
        "item stays one argument, whatever is in it.",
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

    @field_validator("run", mode="before")
    @classmethod
    def _check_run(cls, run: Any) -> Any:
        if isinstance(run, str):
            raise ValueError('should be a list, such as ["zstd", "-{level}", "input.bin"]: no shell splits it')
        return run

    @field_validator("environment")
    @classmethod
    def _check_names(cls, environment: dict[str, str]) -> dict[str, str]:
        if any(not name or "=" in name or "\0" in name for name in environment):
            raise ValueError("a variable's name may not be empty, or have '=' in it")
        return environment


def command_of(study: Study) -> CommandEvaluator:
    settings, parameters = study.target_settings(CommandSettings), study.parameters
    if settings.output == "time":
        _require_only_seconds(study)
    variables = variables_in([*settings.run, *settings.environment.values()])
    verbatim = [
        value
        for _, value in variables
        if len(value) >= MIN_SECRET_LENGTH
        and not any(f"{{{name}}}" in value for name in parameters)
        and {"{", "}"} & set(value)
    ]
    run = [parse(text, f"target.run[{index}]", parameters, verbatim) for index, text in enumerate(settings.run)]
    environment = {
        name: parse(text, f"target.environment.{name}", parameters, verbatim)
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
    )


def _require_only_seconds(study: Study) -> None:
    for field in (study.objective.metric, *(guardrail.metric for guardrail in study.guardrails), *study.situation):
        if field != SECONDS:
            raise InputError(
                f"target.output: with \"time\", an event has only '{SECONDS}', and the study reads '{field}'. "
                f'Use "{SECONDS}", or set output = "json" and let the program print it.'
            )


def _programs(program: ArgumentTemplate, study: Study) -> list[str]:
    """Every program that the first argument can name, since a parameter may choose it."""
    values = [getattr(study.parameters[name], "values", [study.baseline[name]]) for name in program.names]
    return [
        program.fill(dict(zip(program.names, each, strict=True))) for each in islice(product(*values), MAX_PROGRAMS)
    ]
