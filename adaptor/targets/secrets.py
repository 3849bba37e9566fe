"""Keeping secrets out of what a program or a server says back."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable
from urllib.parse import quote, unquote

KEPT_OF_STDERR = 16 * 1024
READ_OF_STDERR = 4 * KEPT_OF_STDERR
"""More than is kept, so that a secret across the cut is still known for one."""
LONGEST_REASON = 500
SHORTEST = 6
"""A shorter value, such as a number of threads, is hidden only if its name says that it is a secret."""

_SECRET_NAME = re.compile(r"secret|token|passw|passphrase|credential|authorization|(\b|_|api)(key|pass|pw)(\b|_)", re.I)
_ORDINARY = {"_", "HOME", "LANG", "LOGNAME", "OLDPWD", "PATH", "PWD", "SHELL", "TERM", "TMPDIR", "USER", "VIRTUAL_ENV"}
_PASSWORD_IN_URL = re.compile(r"://[^/:@\s]*:([^@\s]+)@")


class Secrets:
    """The given values, and those of the environment's variables that are named like secrets."""

    def __init__(self, named: Iterable[tuple[str, str]] = ()) -> None:
        inherited = [(name, value) for name, value in os.environ.items() if _SECRET_NAME.search(name)]
        found = [(name, value) for name, value in inherited if len(value) >= SHORTEST]
        for name, value in named:
            found += [(name, value)] if len(value) >= (3 if _SECRET_NAME.search(name) else SHORTEST) else []
            found += [(name, password) for password in _PASSWORD_IN_URL.findall(value)]
        self._names = {form: name for name, value in found for form in _forms(value)}
        self._pattern = re.compile("|".join(map(re.escape, sorted(self._names, key=len, reverse=True))) or "(?!)")

    def hide(self, text: str) -> str:
        """Also makes it text that can be stored."""
        hidden = self._pattern.sub(lambda match: f"<{self._names[match[0]]}>", text)
        return hidden.encode(errors="backslashreplace").decode()

    def reason(self, text: str) -> str:
        hidden = self.hide(text)
        return hidden if len(hidden) <= LONGEST_REASON else f"{hidden[:LONGEST_REASON]}..."

    def stderr(self, text: str) -> str | None:
        start = max(len(text) - KEPT_OF_STDERR, 0)
        start = next(
            (each.start() for each in self._pattern.finditer(text) if each.start() < start < each.end()), start
        )
        return self.hide(text[start:]).encode()[-KEPT_OF_STDERR:].decode(errors="ignore") or None


def variables_in(texts: Iterable[str]) -> list[tuple[str, str]]:
    """The environment's variables that may have come into these texts of a study as `${NAME}`."""
    joined = "\0".join(texts)
    return [(name, value) for name, value in os.environ.items() if value and value in joined and name not in _ORDINARY]


def _forms(value: str) -> set[str]:
    escaped = quote(value, safe="", errors="replace"), unquote(value), json.dumps(value)[1:-1], repr(value)[1:-1]
    return {value, value.strip(), *escaped} - {""}
