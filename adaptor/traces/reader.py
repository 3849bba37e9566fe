"""A CSV file as rows of values."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from adaptor.directive import Value
from adaptor.errors import InputError
from adaptor.study.trace_options import TraceOptions
from adaptor.text import encoding_of
from adaptor.traces.escaping import is_escaped, text_of
from adaptor.traces.spellings import folded
from adaptor.words import suggest

__all__ = ["Trace", "TraceOptions", "level"]

_WORDS: dict[str, bool | None] = {"true": True, "false": False}
_WORDS |= dict.fromkeys(("", "na", "n/a", "nan", "null", "#n/a"))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Trace:
    def __init__(self, path: Path, options: TraceOptions | None = None) -> None:
        self.path, self.options = path, options or TraceOptions()
        self.columns = [text_of(name) for name in next(self._lines(), (0, []))[1]]
        if not self.columns:
            raise InputError(f"{path.name} is empty.")

    def find(self, name: str) -> str | None:
        if name in self.columns:
            return name
        return next((column for column in self.columns if folded(column) == folded(name)), None)

    def rows(self, names: Sequence[str], as_text: Sequence[str] = ()) -> Iterator[tuple[int, list[Value | None]]]:
        """Each row's line, and its values in these columns. None stands for a missing value."""
        places = [self._place(name) for name in names]
        lines = self._lines()
        next(lines)
        for line, fields in lines:
            if len(fields) != len(self.columns):
                raise InputError(
                    f"{self.path.name}, line {line}: {len(fields)} fields, but the header has {len(self.columns)}."
                )
            yield line, [
                (text_of(fields[place]) if fields[place].strip() else None) if name in as_text else parse(fields[place])
                for name, place in zip(names, places, strict=True)
            ]

    def _place(self, name: str) -> int:
        name = self.find(name) or name
        if name not in self.columns:
            raise InputError(f"{self.path.name} has no column '{name}'. {suggest(name, self.columns)}")
        if self.columns.count(name) > 1:
            raise InputError(f"{self.path.name} has more than one column '{name}'. Rename one.")
        return self.columns.index(name)

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        try:
            with self.path.open("rb") as start:
                encoding = encoding_of(start.read(4))
            with self.path.open(encoding=encoding, newline="") as file:
                reader = csv.reader(file, strict=True)
                yield from ((reader.line_num, row) for row in reader if any(field.strip() for field in row))
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {error.strerror}.") from None
        except UnicodeDecodeError:
            raise InputError(f"{self.path.name} is not UTF-8 text. Save it as a UTF-8 CSV file.") from None
        except csv.Error as error:
            raise InputError(f"{self.path.name}, line {reader.line_num}: {error}.") from None


def parse(field: str) -> Value | None:
    if is_escaped(field):
        return field[1:]
    text = field.strip()
    if _NUMBER.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)


def level(value: Value) -> Value:
    """1.0 is the level 1, and 0.6000000000000001 the level 0.6."""
    if not isinstance(value, float):
        return value
    return int(value) if value.is_integer() else float(f"{value:.12g}")
