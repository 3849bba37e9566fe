"""A sheet of an xlsx workbook. A formula counts as the value that was saved with it."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import openpyxl

from adaptor.core.formatting import suggest
from adaptor.errors import InputError
from adaptor.study.trace_options import TraceOptions
from adaptor.traces.escaping import text_of
from adaptor.traces.formats.files import check_unpacked_size, open_seekable
from adaptor.traces.formats.header import SNIFFED_ROWS, TextRow, find_header, has_numbers, is_blank
from adaptor.traces.formats.table import Chunk, Table, chunks_of, field_for
from adaptor.traces.limits import MAX_LOADED_BYTES

_LAST_ROW = 2**20


class WorkbookTable(Table):
    unit = "row"

    def __init__(self, path: Path, options: TraceOptions) -> None:
        self._path, self._decimal = path, options.decimal
        with self._open() as book:
            self._sheet = self._choose(book, options.sheet)
            rows = list(islice(self._rows(book[self._sheet]), SNIFFED_ROWS + (options.header_line or 0)))
        self.skipped = find_header(rows, options.header_line, path.name)
        self.header_line, header = rows[self.skipped]
        self.names = [text_of(name) for name in header]

    def chunks(self, indices: Sequence[int]) -> Generator[Chunk]:
        return chunks_of(self._body(indices), len(indices))

    def _body(self, indices: Sequence[int]) -> Iterator[TextRow]:
        with self._open() as book:
            for line, fields in self._rows(book[self._sheet]):
                if line > self.header_line:
                    yield line, [fields[index] if index < len(fields) else "" for index in indices]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with open_seekable(self._path) as file:
            try:
                self._check_size(file)
                with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it drops
                    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
                with closing(book):
                    yield book
            except InputError:
                raise
            except Exception as error:  # a damaged workbook can fail in zipfile, the XML parser or openpyxl
                raise InputError(
                    f"{self._path.name} is a damaged workbook, or another kind of zip file ({error}). "
                    "Unpack it, or save it as xlsx or CSV."
                ) from None

    def _check_size(self, file: IO[bytes]) -> None:
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_unpacked_size(self._path.name, self._path.stat().st_size, unpacked)
        if unpacked > MAX_LOADED_BYTES:
            raise InputError(
                f"{self._path.name} unpacks to over {MAX_LOADED_BYTES // 2**30} GB, which is the limit. Save it as CSV."
            )

    def _choose(self, book: Any, stated: str | None) -> str:
        titles: list[str] = [sheet.title for sheet in book.worksheets]
        if stated is not None:
            for title in titles:
                if title.strip().casefold() == stated.strip().casefold():
                    return title
            raise InputError(f"{self._path.name} has no sheet '{stated}'. {suggest(stated, titles)}")
        used = [title for title in titles if book[title].sheet_state == "visible" and any(self._rows(book[title]))]
        if not used:
            raise InputError(f"{self._path.name} is empty.")
        if len(used) == 1:
            return used[0]
        tables = [title for title in used if self._has_numbers(book[title])]
        if len(tables) != 1:
            raise InputError(f"{self._path.name} has several sheets ({', '.join(used)}). Choose one with --sheet.")
        self.notes = (f"Read the sheet '{tables[0]}' of {self._path.name}, the only one with a table of numbers.",)
        return tables[0]

    def _has_numbers(self, sheet: Any) -> bool:
        return sum(has_numbers(fields) for _, fields in islice(self._rows(sheet), SNIFFED_ROWS)) > 1

    def _rows(self, sheet: Any) -> Iterator[TextRow]:
        # Some programs record wrong dimensions, which would truncate the sheet.
        sheet.reset_dimensions()
        rows = enumerate(islice(sheet.iter_rows(values_only=True), _LAST_ROW), 1)
        while True:
            with warnings.catch_warnings(action="ignore"):
                batch = list(islice(rows, 100))
            if not batch:
                return
            for line, values in batch:
                fields = [self._field(value) for value in values]
                if not is_blank(fields):
                    yield line, fields

    def _field(self, value: object) -> str:
        # Cells are typed by hand, so spaces around a text are accidental.
        return field_for(value.strip() if isinstance(value, str) else value, self._decimal)
