"""The interface of the formats: each is a table that yields its columns as chunks of text."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from adaptor.errors import InputError
from adaptor.traces.escaping import protect
from adaptor.traces.limits import MAX_COLUMNS

Fields: TypeAlias = Any
"""A pyarrow array of strings without nulls, spelled as in a CSV file."""


@dataclass(frozen=True, slots=True)
class Chunk:
    lines: NDArray[np.int64]
    columns: list[Fields]

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Yields each row as its line number followed by its fields."""
        return zip(self.lines.tolist(), *(column.to_pylist() for column in self.columns), strict=True)

    def where(self, kept: NDArray[np.bool_]) -> Chunk:
        if kept.all():
            return self
        mask = pa.array(kept)
        return Chunk(self.lines[kept], [column.filter(mask) for column in self.columns])


class Table(ABC):
    unit = "line"
    """What the numbers in `Chunk.lines` count, for messages."""
    separator: str | None = None
    """None in a format with typed numbers, such as JSON."""
    header_line = 1
    skipped = 0
    """The number of non-blank rows above the header."""
    notes: tuple[str, ...] = ()
    names: list[str]
    """The columns' names, with an empty string for an unnamed column."""

    @abstractmethod
    def chunks(self, indices: Sequence[int]) -> Generator[Chunk]:
        """Yields the columns at these indices, for every row that is not blank."""


def check_width(name: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{name} has over {MAX_COLUMNS:,} columns, which is the limit.")


def chunks_of(rows: Iterable[tuple[int, Sequence[str]]], width: int) -> Generator[Chunk]:
    remaining = iter(rows)
    while batch := list(islice(remaining, min(20_000, 10**6 // max(width, 1)))):
        lines, fields = zip(*batch, strict=True)
        yield Chunk(np.array(lines), [_array(column) for column in zip(*fields, strict=True)])


def _array(fields: Sequence[str]) -> Fields:
    try:
        return pa.array(fields, pa.string())
    except UnicodeEncodeError:  # JSON can spell half of a surrogate pair
        return pa.array([field.encode(errors="backslashreplace") for field in fields], pa.string())


def field_for(value: object, decimal: str | None) -> str:
    """Spells a JSON or workbook value as a field that is read back as the same value."""
    if isinstance(value, str):
        return protect(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    return "" if value is None else str(value)
