"""Reading a study from its TOML file."""

from __future__ import annotations

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from adaptor.core.encoding import encoding_of
from adaptor.errors import InputError
from adaptor.study.messages import explain
from adaptor.study.model import Study

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_][A-Za-z0-9_]*)\}")


def load(path: str | os.PathLike[str]) -> Study:
    """Read a study file. Raises InputError with the key and the fix for each mistake in it."""
    file, variables = Path(path), set[str]()
    try:
        study = Study.model_validate(_expand(_tables(file), file, "", variables))
    except ValidationError as error:
        raise InputError(explain(error, file)) from None
    study._file, study._variables = file.absolute(), frozenset(variables)
    return study


def _tables(file: Path) -> dict[str, Any]:
    try:
        content = file.read_bytes()
        text = content.decode(encoding_of(content))
        return tomllib.loads(re.sub(r"\r+\n?", "\n", text))
    except OSError as error:
        raise InputError(f"Cannot read the study file {file}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{file.name}, line {line}: this is not UTF-8. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path in 'single quotes'." if re.search(r"Unescaped|hex", str(error)) else ""
        raise InputError(f"{file.name} is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise InputError(f"{file.name} is nested too deeply to be a study.") from None


def _expand(node: Any, file: Path, key: str, used: set[str]) -> Any:
    """Substitutes environment variables after parsing, so that a value cannot change the file's structure."""
    if isinstance(node, dict):
        return {name: _expand(value, file, f"{key}.{name}".lstrip("."), used) for name, value in node.items()}
    if isinstance(node, list):
        return [_expand(value, file, f"{key}[{index}]", used) for index, value in enumerate(node)]

    def value_of(match: re.Match[str]) -> str:
        escaped, name = match.groups()
        if escaped:
            return f"${{{name}}}"
        if name not in os.environ:
            raise InputError(f"{file.name}: {key} needs the environment variable {name}, which is not set.")
        used.add(name)
        return os.environ[name]

    return _VARIABLE.sub(value_of, node) if isinstance(node, str) else node
