"""Configurations and situations as they are typed: `name=value`."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from adaptor.errors import InputError
from adaptor.words import describe, suggest

if TYPE_CHECKING:
    from adaptor.directive import Configuration, Situation, Value
    from adaptor.study import Study


def configuration_in(texts: Iterable[str], study: Study) -> Configuration:
    """Only the parameters that are named."""
    typed = _assignments(texts, list(study.parameters), "parameter")
    values = {
        name: text if study.parameters[name].admit(text) is not None else _value(text) for name, text in typed.items()
    }
    whole = study.complete(values)
    return {name: whole[name] for name in values}


def situation_in(text: str, study: Study, known: Sequence[Situation]) -> Situation:
    if not study.situation:
        raise InputError("--situation: this study has no [situation] table.")
    typed = _assignments([text], list(study.situation), "situation variable")
    found = [
        situation
        for situation in known
        if all(
            situation.get(name) in (value, _value(value), study.situation[name].level(_value(value)))
            for name, value in typed.items()
        )
    ]
    if len(found) != 1:
        options = "; ".join(map(describe, found or known)) or "none yet"
        raise InputError(f"--situation: '{text}' fits {'several' if found else 'none'} of these: {options}.")
    return found[0]


def _assignments(texts: Iterable[str], names: list[str], kind: str) -> dict[str, str]:
    typed: dict[str, str] = {}
    # A comma parts two assignments only where another follows, so a value may hold commas.
    for part in (part for text in texts for part in re.split(r",(?=[^,=]+=)", text)):
        name, equals, value = map(str.strip, part.partition("="))
        if not equals:
            raise InputError(f"'{part}' should have the form name=value.")
        if name not in names:
            raise InputError(f"unknown {kind} '{name}'. {suggest(name, names)}")
        if name in typed:
            raise InputError(f"{name} is given twice.")
        typed[name] = value
    return typed


def _value(text: str) -> Value:
    for read in (json.loads, float):
        with suppress(ValueError):
            if isinstance(value := read(text.lower()), bool | int | float):
                return value
    return text
