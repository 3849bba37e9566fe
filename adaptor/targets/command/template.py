"""A command's argument, or an environment variable's value, with placeholders for parameters."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from adaptor.core.configuration import Configuration, Value
from adaptor.core.formatting import suggest
from adaptor.errors import InputError

_BRACES = r"(?P<doubled>\{\{|\}\})|\{(?P<name>[^{}]*)\}|[{}]"
_HINT = "Write {{ and }} for braces themselves."


@dataclass(frozen=True, slots=True, repr=False)
class ArgumentTemplate:
    texts: tuple[str, ...]
    names: tuple[str, ...]
    """The parameter names. Each goes between two of the texts."""
    when: tuple[tuple[str, tuple[Value, ...]], ...] = ()
    """An argument is passed only while each of these parameters has one of its values."""

    def fill(self, configuration: Configuration) -> str:
        values = [text_of(configuration[name]) for name in self.names]
        return "".join(text + value for text, value in zip(self.texts, [*values, ""], strict=True))


def command_line(run: Iterable[ArgumentTemplate], configuration: Configuration) -> list[str]:
    """The arguments that are present under the configuration, filled in."""
    return [
        each.fill(configuration) for each in run if all(configuration[name] in values for name, values in each.when)
    ]


def parse(source: str, key: str, parameters: Collection[str], verbatim: Collection[str] = ()) -> ArgumentTemplate:
    """Braces within a `verbatim` text are literal, since a password from `${NAME}` may contain some."""
    if "\0" in source:
        raise InputError(f"{key}: has a null character, which no program can be given.")
    kept = "|".join(map(re.escape, sorted(verbatim, key=len, reverse=True))) or "(?!)"
    texts, names, position = [""], [], 0
    for match in re.finditer(f"(?P<kept>{kept})|{_BRACES}", source):
        texts[-1] += source[position : match.start()]
        name, position = match["name"], match.end()
        if match["kept"] or match["doubled"]:
            texts[-1] += match["kept"] or match[0][0]
        elif name in parameters:
            names.append(name)
            texts.append("")
        elif name and re.fullmatch(r"[\w.-]+", name):
            raise InputError(f"{key}: {{{name}}} is not a parameter. {suggest(name, parameters)} {_HINT}")
        else:
            raise InputError(f"{key}: has a brace that is not around a parameter's name. {_HINT}")
    texts[-1] += source[position:]
    return ArgumentTemplate(tuple(texts), tuple(names))


def text_of(value: Value) -> str:
    """The value as the study file writes it. A float has enough digits to be read back exactly."""
    return str(value).lower() if isinstance(value, bool) else str(value)
