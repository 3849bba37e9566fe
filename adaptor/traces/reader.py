"""`Trace`, the reader for every format of trace."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import cache, cached_property, lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adaptor.core.configuration import Value
from adaptor.core.formatting import counted, suggest
from adaptor.errors import InputError
from adaptor.study.trace_options import TraceOptions
from adaptor.traces.column import Column
from adaptor.traces.escaping import text_of
from adaptor.traces.export_columns import REJECTION
from adaptor.traces.formats.detection import open_table
from adaptor.traces.formats.table import Chunk, Fields
from adaptor.traces.levels import level
from adaptor.traces.numerals import Notation, marks_in, notation_of
from adaptor.traces.spellings import TOTALS, folded

__all__ = ["Trace", "TraceOptions", "level"]


class Trace:
    """A trace file, whose format and header are detected on opening. Each `rows` or `chunks` call reads it again."""

    def __init__(self, path: Path, options: TraceOptions | None = None) -> None:
        self.path, self.options = path, options or TraceOptions()
        self._table = open_table(path, self.options)
        self.columns = [name for name in self._table.names if name]
        if not self.columns:
            raise InputError(f"{path.name} is empty.")
        self.left_out: Counter[str] = Counter()
        """The number of rows that the last complete pass skipped, by reason."""
        self.labels = {self.require(name) for name in self.options.labels}
        self.numbers = {self.require(name) for name in self.options.numbers}

    def find(self, name: str) -> str | None:
        """Returns the column with this name, or None. Without an exact match, case and spaces are ignored."""
        found = [column for column in self.columns if column == name]
        found = found or [column for column in self.columns if folded(column) == folded(name)]
        if len(found) > 1:
            raise InputError(f"{self.path.name} has more than one column '{name}'. Rename one.")
        return found[0] if found else None

    def require(self, name: str) -> str:
        if (column := self.find(name)) is not None:
            return column
        header = f"{self._table.unit} {self._table.header_line}"
        where = f" The header is taken from {header}; --header-line sets another." if self._table.skipped else ""
        raise InputError(f"{self.path.name} has no column '{name}'. {suggest(name, self.columns[:200])}{where}")

    def rows(self, names: Sequence[str], as_text: Sequence[str] = ()) -> Iterator[tuple[int, list[Value | None]]]:
        """Yields each row's line number and its values in these columns, with None for a missing value.

        The columns in `as_text` are not parsed, and only an empty field counts as missing in them.
        """
        texts = self.labels | {self.require(name) for name in as_text}
        readers = [_text if self.require(name) in texts else self._reader(name) for name in names]
        for chunk in self.chunks(names):
            for line, *fields in chunk.rows():
                yield line, [read(field, line) for read, field in zip(readers, fields, strict=True)]

    def chunks(self, names: Sequence[str]) -> Generator[Chunk]:
        """Yields these columns' fields, without a final row of totals or, unless REJECTION is named, rejected rows."""
        indices = [self._table.names.index(self.require(name)) for name in names]
        skips_rejected = REJECTION in self.columns and REJECTION not in names
        extra = [self._table.names.index(REJECTION)] if skips_rejected else []
        left_out: Counter[str] = Counter()
        for chunk in self._without_totals([*indices, *extra], left_out):
            kept = _accepted(chunk, -1) if skips_rejected else chunk
            left_out["the study rejected the event"] += len(chunk) - len(kept)
            if len(kept):
                yield Chunk(kept.lines, kept.columns[: len(indices)])
        self.left_out = +left_out

    def column(self, name: str) -> Column:
        found = self.require(name)
        if self.options.decimal:
            notation = Notation(self.options.decimal)
        else:
            notation = notation_of(self.sample[found], self._table.separator, lambda: self._marks)
        return Column(found, notation, f"{self.path.name}, {self._table.unit}")

    @cached_property
    def sample(self) -> dict[str, Fields]:
        """Each column's fields in the first rows."""
        indices = [index for index, name in enumerate(self._table.names) if name]
        with closing(self._table.chunks(indices)) as chunks:
            skips_rejected = REJECTION in self.columns
            kept = (_accepted(chunk, self.columns.index(REJECTION)) if skips_rejected else chunk for chunk in chunks)
            first = next(filter(len, kept), None)
        columns = first.columns if first else [pa.array([], pa.string())] * len(indices)
        return dict(zip(self.columns, columns, strict=True))

    def reading_notes(self, names: Sequence[str]) -> list[str]:
        """Returns notes for the user on how the file and the named columns were read."""
        notes = list(self._table.notes)
        if self._table.skipped:
            notes.append(f"Skipped {counted(self._table.skipped, 'row')} of {self.path.name} above the header.")
        if unnamed := [index for index, name in enumerate(self._table.names) if index and not name]:
            with closing(self._table.chunks(unnamed)) as chunks:
                first = next(chunks, None)
            if first and any(field.strip() for fields in first.columns for field in fields.unique().to_pylist()):
                notes.append(f"{self.path.name} has values in a column with no name, which is not read.")
        if self._table.separator == "," and not self.options.decimal:
            numeric = [name for name in names if self.require(name) not in self.labels]
            commas = [name for name in numeric if self.column(name).notation.decimal == ","]
            notes += [f"{name} is read with a decimal comma. For names, pass --labels '{name}'." for name in commas]
        return notes

    @cached_property
    def _marks(self) -> set[str]:
        return {mark for name, fields in self.sample.items() if name not in self.labels for mark in marks_in(fields)}

    def _reader(self, name: str) -> Callable[[str, int], Value | None]:
        column = self.column(name)

        @cache
        def among_names() -> bool:
            spellings = (chunk.columns[0].unique().to_pylist() for chunk in self.chunks([name]))
            return any(map(column.has_names, spellings))

        @lru_cache(maxsize=4096)
        def value(field: str) -> Value | None:
            named = column.value(field, 0)
            other = column.value(field, 0, among_names=False) if isinstance(named, str) else named
            return named if other == named or among_names() else other

        def read(field: str, line: int) -> Value | None:
            try:
                return value(field)
            except InputError:
                column.value(field, line)  # raises the same error, now with its line number
                raise

        return read

    def _without_totals(self, indices: Sequence[int], left_out: Counter[str]) -> Iterator[Chunk]:
        """Drops a last row that says "Total" in the first column, or in the first named column."""
        captions = list({0, self._table.names.index(self.columns[0])})
        last = None
        for chunk in filter(len, self._table.chunks([*indices, *captions])):
            if last is not None:
                yield Chunk(last.lines, last.columns[: len(indices)])
            last = chunk
        if last is None:
            return
        kept = np.ones(len(last), dtype=bool)
        for fields in last.columns[len(indices) :]:
            caption = fields[-1].as_py()
            above = (fields[:-1], self.sample[self.columns[0]][:-1]) if TOTALS.fullmatch(caption.strip()) else ()
            if above and all(each.index(caption).as_py() < 0 for each in above):
                kept[-1] = False
                left_out[f"'{caption.strip()}' in the last row marks it as a summary"] = 1
        yield Chunk(last.lines, last.columns[: len(indices)]).where(kept)


def _accepted(chunk: Chunk, rejection: int) -> Chunk:
    return chunk.where(np.asarray(pc.equal(chunk.columns[rejection], "")))


def _text(field: str, _line: int) -> str | None:
    return text_of(field) if field.strip() else None
