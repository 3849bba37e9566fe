"""An argument, or a variable's value, with places for parameters."""

from __future__ import annotations

import re
from collections.abc import Collection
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
    """Each stands between two of the texts."""

    def fill(self, configuration: Configuration) -> str:
        values = [text_of(configuration[name]) for name in self.names]
        return "".join(text + value for text, value in zip(self.texts, [*values, ""], strict=True))


def parse(source: str, key: str, parameters: Collection[str], verbatim: Collection[str] = ()) -> ArgumentTemplate:
    """Braces within `verbatim` mean nothing: a password from `${NAME}` may have some."""
    if "\0" in source:
        raise InputError(f"{key}: has a null character, which no program can be given.")
    kept = "|".join(map(re.escape, sorted(verbatim, key=len, reverse=True))) or "(?!)"
    texts, names, place = [""], [], 0
    for match in re.finditer(f"(?P<kept>{kept})|{_BRACES}", source):
        texts[-1] += source[place : match.start()]
        name, place = match["name"], match.end()
        if match["kept"] or match["doubled"]:
            texts[-1] += match["kept"] or match[0][0]
        elif name in parameters:
            names.append(name)
            texts.append("")
        elif name and re.fullmatch(r"[\w.-]+", name):
            raise InputError(f"{key}: {{{name}}} is not a parameter. {suggest(name, parameters)} {_HINT}")
        else:
            raise InputError(f"{key}: has a brace that is not around a parameter's name. {_HINT}")
    texts[-1] += source[place:]
    return ArgumentTemplate(tuple(texts), tuple(names))


def text_of(value: Value) -> str:
    """As in the study file. A float has all the digits that it takes to read it back."""
    return str(value).lower() if isinstance(value, bool) else str(value)
