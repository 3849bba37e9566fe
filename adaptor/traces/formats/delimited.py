"""CSV and TSV. pyarrow parses each block of regular rows, and the csv module parses any other block."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Generator, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from adaptor.core.formatting import counted
from adaptor.errors import InputError
from adaptor.study.trace_options import TraceOptions
from adaptor.traces.escaping import text_of
from adaptor.traces.formats.files import open_text, too_long
from adaptor.traces.formats.header import SNIFFED_ROWS, TextRow, detect_separator, find_header, is_blank, split
from adaptor.traces.formats.table import Chunk, Table, check_width, chunks_of
from adaptor.traces.limits import MAX_LINE

_FIRST_BLOCK = 2**18
_BLOCK = 2**22
_PART = 2**19
"""pyarrow parses a block's parts in parallel. It refuses a row longer than a part, which the csv module then reads."""
_EXCEL_HINT = re.compile(r'"?sep=([!#-~\t])"?\s*', re.IGNORECASE)


class DelimitedTable(Table):
    separator: str

    def __init__(self, path: Path, encoding: str, options: TraceOptions) -> None:
        self._path, self._encoding = path, encoding
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
        with open_text(path, encoding) as file:
            lines = self._first_lines(file, SNIFFED_ROWS + (options.header_line or 0))
        if hint := _EXCEL_HINT.fullmatch(lines[0]) if lines else None:
            lines[0] = "\n"
        self.separator = options.separator or (hint[1] if hint else detect_separator(lines))
        rows = list(split(lines, self.separator))
        self.skipped = find_header(rows, options.header_line, path.name)
        self.header_line, header = rows[self.skipped]
        check_width(path.name, len(header))
        self.names = [text_of(name) for name in header]
        self._named_width = max(index + 1 for index, name in enumerate(header) if name.strip())
        if self._named_width == len(rows) == 1 and "\n" in header[0].strip():
            raise InputError(f"{path.name}: a quote in the header is never closed.")

    def chunks(self, indices: Sequence[int]) -> Generator[Chunk]:
        with open_text(self._path, self._encoding) as file:
            done = sum(1 for _ in islice(self._lines(file, 0), self.header_line))
            size = _FIRST_BLOCK
            while block := file.read(size):
                rest, size = file.readline(MAX_LINE), _BLOCK
                block += rest
                if len(rest) == MAX_LINE:
                    raise too_long(self._path.name, done + len(io.StringIO(block, newline="").readlines()))
                if parsed := self._parse_with_arrow(block, done, indices):
                    done, chunk = parsed
                    yield chunk
                else:
                    done, rows = self._parse_with_csv(block, file, done, indices)
                    yield from chunks_of(rows, len(indices))

    def _first_lines(self, file: TextIO, wanted: int) -> list[str]:
        lines, size = [], 0
        for line in self._lines(file, 0):
            lines.append(line)
            wanted, size = wanted - bool(line.strip()), size + len(line)
            if not wanted or size > MAX_LINE or len(lines) > 10**5:
                break
        return lines

    def _lines(self, file: TextIO, done: int) -> Iterator[str]:
        while line := file.readline(MAX_LINE + 1):
            done += 1
            if len(line) > MAX_LINE:
                raise too_long(self._path.name, done)
            yield line

    def _parse_with_arrow(self, block: str, done: int, indices: Sequence[int]) -> tuple[int, Chunk] | None:
        """Returns the lines read so far and the chunk, or None unless each line is one row, which line numbers need."""
        content = block.encode(errors="backslashreplace")
        codes = np.frombuffer(content, np.uint8)
        count = int(np.count_nonzero(codes == ord("\n"))) + (block[-1] != "\n")
        if block[0] == "\ufeff" or ('"' in block and not self._is_well_quoted(codes)):
            return None
        names = [str(index) for index in range(len(self.names))]
        wanted = [names[index] for index in indices]
        types = dict.fromkeys(wanted, pa.string())
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(content),
                arrow_csv.ReadOptions(column_names=names, block_size=_PART),
                arrow_csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=types, include_columns=list(types), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != count:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        chunk = Chunk(np.arange(done + 1, done + count + 1), [columns[table.schema.get_field_index(n)] for n in wanted])
        if pc.min(pc.binary_length(pc.utf8_trim_whitespace(columns[0]))).as_py() == 0:
            nothing = f' \t\r\n\xa0"{self.separator}'
            chunk = chunk.where(np.array([bool(line.strip(nothing)) for line in io.StringIO(block, newline="")]))
        return done + count, chunk

    def _is_well_quoted(self, codes: np.ndarray) -> bool:
        """Whether each quoted field lies within one line and between separators. pyarrow does not check this."""
        padded = np.pad(codes, 1, constant_values=ord("\n"))
        quotes = np.flatnonzero(padded == ord('"'))
        borders = list(f'{self.separator}"\r\n'.encode())
        ends = np.flatnonzero((padded == ord("\n")) | (padded == ord("\r")))
        return bool(
            not (np.searchsorted(quotes, ends) % 2).any()
            and np.isin(padded[quotes[::2] - 1], borders).all()
            and np.isin(padded[quotes[1::2] + 1], borders).all()
        )

    def _parse_with_csv(self, block: str, file: TextIO, done: int, indices: Sequence[int]) -> tuple[int, list[TextRow]]:
        """Returns the lines read so far and the rows. Reads past the block's end if that is inside a quoted field."""
        lines = io.StringIO(block, newline="").readlines()
        source = chain(lines, self._lines(file, done + len(lines)))
        reader = csv.reader(source, delimiter=self.separator, skipinitialspace=True, strict=True)
        rows, width = [], len(self.names)
        while reader.line_num < len(lines):
            line = done + reader.line_num + 1
            try:
                fields = next(reader)
            except csv.Error as error:
                raise InputError(
                    f"{self._path.name}, line {line}: a quote is out of place or never closed ({error}), "
                    f"or the field is over {MAX_LINE:,} characters long."
                ) from None
            if is_blank(fields):
                continue
            if len(fields) < self._named_width or not is_blank(fields[width:]):
                raise InputError(
                    f"{self._path.name}, line {line}: {counted(len(fields), 'field')}, but the header on line "
                    f"{self.header_line} has {width}. Mend the row, or state --separator or --header-line."
                )
            fields += [""] * (width - len(fields))
            rows.append((line, [fields[index] for index in indices]))
        return done + reader.line_num, rows
