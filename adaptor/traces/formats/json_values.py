"""Streams the top-level values of a JSON or JSON Lines file, so that the file is never in memory as a whole."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, TextIO

from adaptor.errors import InputError
from adaptor.traces.formats.files import too_long
from adaptor.traces.limits import MAX_DEPTH, MAX_LINE

_BLOCK = 2**20
_SPACE = re.compile(r"[\s\ufeff]*")


def too_deep(name: str, line: int) -> InputError:
    return InputError(f"{name}, line {line}: the JSON is nested over {MAX_DEPTH} deep, which is the limit.")


class JsonValues:
    def __init__(self, file: TextIO, name: str) -> None:
        self._file, self._name = file, name
        self._text, self._at, self._line = "", 0, 1
        self._decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        """Yields each value with its first line. A top-level list yields its items."""
        while start := self._peek():
            if start != "[":
                yield self._value()
                if self._peek() == ",":
                    self._at += 1
                continue
            self._at += 1
            while self._peek() != "]":
                yield self._value()
                if (after := self._peek()) not in (",", "]"):
                    raise self._invalid("a comma is missing" if after else "the file ends inside a list", self._at)
                self._at += after == ","
            self._at += 1

    def _peek(self) -> str:
        while True:
            space = _SPACE.match(self._text, self._at)
            self._move(space.end() if space else self._at)
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def _value(self) -> tuple[int, Any]:
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                # No token spans lines, so an error before a line end cannot be caused by an incomplete read.
                if "\n" in self._text[error.pos :]:
                    raise self._invalid(error.msg, error.pos) from None
                if len(self._text) - self._at > MAX_LINE:
                    raise too_long(self._name, self._line) from None
                if not self._read_more():
                    raise self._invalid(error.msg, error.pos) from None
            except RecursionError:
                raise too_deep(self._name, self._line) from None
            except ValueError as error:
                raise self._invalid(str(error), self._at) from None
            else:
                line = self._line
                self._move(end)
                return line, value

    def _move(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _read_more(self) -> bool:
        more = self._file.read(max(_BLOCK, len(self._text) - self._at))
        if more:
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)

    def _invalid(self, cause: str, at: int) -> InputError:
        line = self._line + self._text.count("\n", self._at, at)
        found = self._text[at : at + 20].partition("\n")[0]
        return InputError(
            f"{self._name}, line {line}: this is not valid JSON{f' at {found!r}' if found else ''}: "
            f"{cause.removesuffix(' at')}."
        )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError(f"an object has the key {Counter(key for key, _ in pairs).most_common()[0][0]!r} twice")
    return record
