"""Redacting secrets from a program's output and a server's responses."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Collection, Iterable
from urllib.parse import quote, unquote

STDERR_KEPT_BYTES = 16 * 1024
STDERR_READ_BYTES = 4 * STDERR_KEPT_BYTES
"""More is read than is kept, so that a secret that spans the cut is still recognised."""
MAX_REASON_CHARACTERS = 500
MIN_SECRET_LENGTH = 6
"""A shorter value, such as a number of threads, is hidden only if its name says that it is a secret."""

_SECRET_NAME = re.compile(
    r"secret|token|passw|passphrase|credential|authorization|(\b|_|api)(key|pass|pw)(\b|_)|_(pwd|auth)\b", re.I
)
_ORDINARY = {"_", "HOME", "LANG", "LOGNAME", "OLDPWD", "PATH", "PWD", "SHELL", "TERM", "TMPDIR", "USER", "VIRTUAL_ENV"}
_PASSWORD_IN_URL = re.compile(r"://[^/:@\s]*:([^@\s]+)@")


class Secrets:
    """Redacts the given (name, value) pairs, and the environment variables whose names suggest a secret.

    `substituted` is for text of the study file itself, and names the variables that entered it. Any other value is
    there because its author wrote it, and is hidden only if its name or its place in a URL says that it is a secret.
    """

    def __init__(self, named: Iterable[tuple[str, str]] = (), substituted: Collection[str] | None = None) -> None:
        inherited = [(name, value) for name, value in os.environ.items() if _SECRET_NAME.search(name)]
        found = [(name, value) for name, value in inherited if len(value) >= MIN_SECRET_LENGTH]
        for name, value in named:
            may_be_secret = len(value) >= MIN_SECRET_LENGTH and (substituted is None or name in substituted)
            found += [(name, value)] if may_be_secret or (len(value) >= 3 and _SECRET_NAME.search(name)) else []
            found += [(name, password) for password in _PASSWORD_IN_URL.findall(value)]
        self._names = {form: name for name, value in found for form in _forms(value)}
        self._pattern = re.compile("|".join(map(re.escape, sorted(self._names, key=len, reverse=True))) or "(?!)")

    def hide(self, text: str) -> str:
        """Replaces each secret with `<name>`, and escapes characters that UTF-8 cannot encode."""
        hidden = self._pattern.sub(lambda match: f"<{self._names[match[0]]}>", text)
        return hidden.encode(errors="backslashreplace").decode()

    def reason(self, text: str) -> str:
        """The start of the text, redacted."""
        hidden = self.hide(text)
        return hidden if len(hidden) <= MAX_REASON_CHARACTERS else f"{hidden[:MAX_REASON_CHARACTERS]}..."

    def stderr(self, text: str) -> str | None:
        """The end of the text, redacted, or None if it is empty."""
        start = max(len(text) - STDERR_KEPT_BYTES, 0)
        start = next(
            (each.start() for each in self._pattern.finditer(text) if each.start() < start < each.end()), start
        )
        return self.hide(text[start:]).encode()[-STDERR_KEPT_BYTES:].decode(errors="ignore") or None


def variables_in(texts: Iterable[str]) -> list[tuple[str, str]]:
    """The environment variables whose values may have entered these texts of a study through `${NAME}`."""
    joined = "\0".join(texts)
    return [(name, value) for name, value in os.environ.items() if value and value in joined and name not in _ORDINARY]


def _forms(value: str) -> set[str]:
    escaped = quote(value, safe="", errors="replace"), unquote(value), json.dumps(value)[1:-1], repr(value)[1:-1]
    return {value, value.strip(), *escaped} - {""}
