"""Rewrites pydantic's validation errors as lines that each name a key and say how to fix it."""

from __future__ import annotations

import re
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails, InitErrorDetails

from adaptor.core.formatting import suggest
from adaptor.errors import InputError

_EXAMPLES = {
    "name": 'name = "my-study"',
    "parameters": '[parameters], with a line such as threads = { type = "int", low = 1, high = 8, baseline = 2 }',
    "objective": '[objective], with metric = "latency" and goal = "minimize"',
    "baseline": "baseline = the value that the system has now",
}
_TOML_MESSAGES = {
    "tuple_type": "should be a list, in [ ]",
    "list_type": "should be a list, in [ ]",
    "dict_type": "should be a table",
    "model_type": "should be a table",
    "model_attributes_type": 'should be a table, such as { type = "float", low = 0, high = 1, baseline = 0.5 }',
    "too_short": "should not be empty",
    "string_too_short": "should not be empty",
    "string_type": "should be text, in quotes",
}
_IN_PYTHON = {
    _EXAMPLES["name"]: '"name": "my-study"',
    _EXAMPLES["parameters"]: '"parameters": {"threads": {"type": "int", "low": 1, "high": 8, "baseline": 2}}',
    _EXAMPLES["objective"]: '"objective": {"metric": "latency", "goal": "minimize"}',
    _EXAMPLES["baseline"]: '"baseline", the value that the system has now',
    '{ type = "float", low = 0, high = 1, baseline = 0.5 }': '{"type": "float", "low": 0, "high": 1, "baseline": 0.5}',
    'type = "float"': '"type": "float"',
    "should be a table": "should be a dictionary",
    "should be a list, in [ ]": "should be a list",
    "should be text, in quotes": "should be a string",
}
# pydantic puts the name of a union's member into the path, where the file has no such key.
_UNION_MEMBERS = {"bool", "int", "float", "str", "choice"}


class InvalidStudyError(ValidationError, InputError):
    """Raised for an invalid Study that was built in Python. It is both a ValidationError and an InputError."""

    @classmethod
    def of(cls, error: ValidationError) -> InvalidStudyError:
        details = [
            InitErrorDetails(type=each["type"], loc=each["loc"], input=each["input"], ctx=each.get("ctx", {}))
            for each in error.errors()
        ]
        return cls.from_exception_data(error.title, details, hide_input=True)

    def __str__(self) -> str:
        message = explain(self, None)
        for in_toml, in_python in _IN_PYTHON.items():
            message = message.replace(in_toml, in_python)
        return message


def explain(error: ValidationError, file: Path | None, within: str | None = None) -> str:
    """Returns a message with one line for each wrong key. `within` is the table that was validated, if only one."""
    lines: dict[str, str] = {}
    for detail in error.errors():
        key = _key([within, *detail["loc"]] if within else list(detail["loc"]))
        if not any(detail["type"] == "too_short" and other.startswith(f"{key}[") for other in lines):
            lines.setdefault(key, _fix(detail))
    details = [f"{key}: {fix}" if key else fix for key, fix in lines.items()]
    heading = f"{file.name if file else 'The study'} is not valid:"
    return "\n  ".join([heading, *details])


def _key(path: list[str | int]) -> str:
    parts = [part for place, part in enumerate(path) if place < 2 or part not in _UNION_MEMBERS]
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")


def _fix(detail: ErrorDetails) -> str:
    kind, context = detail["type"], detail.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if kind == "missing":
        key = str(detail["loc"][-1])
        return f"is missing. Add {_EXAMPLES.get(key, f'the key {key}')}"
    if kind == "union_tag_not_found":
        return 'has no type. Add type = "float", "int", "choice" or "bool"'
    if kind == "union_tag_invalid":
        return f"unknown type '{context['tag']}'. {suggest(context['tag'], _quoted(context['expected_tags']))}"
    if kind == "literal_error" and (options := _quoted(context["expected"])):
        return f"unknown value {detail['input']!r}. {suggest(str(detail['input']), options)}"
    return _TOML_MESSAGES.get(kind) or detail["msg"].removeprefix("Input ")


def _quoted(text: str) -> list[str]:
    return re.findall(r"'([^']*)'", text)
