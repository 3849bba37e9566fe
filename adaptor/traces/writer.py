"""Writing rows as CSV, JSON Lines or Parquet, a batch at a time."""

from __future__ import annotations

import csv
import gzip
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from secrets import token_hex
from types import SimpleNamespace
from typing import Any, BinaryIO, Literal, cast

from pydantic_core import to_json

from adaptor.core.configuration import Value
from adaptor.errors import AdaptorError, InputError
from adaptor.traces.escaping import escape

ColumnType = Literal["bool", "int", "float", "text"]
OutputRow = dict[str, Value | None]
Writer = Callable[[BinaryIO, Mapping[str, ColumnType], Iterable[list[OutputRow]]], None]


def write_csv(file: BinaryIO, columns: Mapping[str, ColumnType], batches: Iterable[list[OutputRow]]) -> None:
    # A name such as y needs no escape, although a cell y does, because it could be read as true.
    file.write(_csv_lines([[name if name.isidentifier() else escape(name) for name in columns]]))
    for rows in batches:
        file.write(_csv_lines(map(_cell, map(row.get, columns)) for row in rows))


def write_json_lines(file: BinaryIO, columns: Mapping[str, ColumnType], batches: Iterable[list[OutputRow]]) -> None:
    # The first line names every column, as a header would. JSON has no NaN, so that becomes text.
    header: OutputRow = dict.fromkeys(columns)
    for rows in batches:
        for row in rows:
            file.write(to_json(header | row, inf_nan_mode="strings") + b"\n")
            header = {}


def write_parquet(file: BinaryIO, columns: Mapping[str, ColumnType], batches: Iterable[list[OutputRow]]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    types = {"bool": pa.bool_(), "int": pa.int64(), "float": pa.float64(), "text": pa.string()}
    schema = pa.schema([(name, types[kind]) for name, kind in columns.items()])
    with parquet.ParquetWriter(file, schema) as table:
        for rows in batches:
            cells = {
                name: [_text(row.get(name)) if kind == "text" else row.get(name) for row in rows]
                for name, kind in columns.items()
            }
            table.write_table(pa.table(cells, schema=schema))


_WRITERS: dict[str, Writer] = {
    ".csv": write_csv,
    ".jsonl": write_json_lines,
    ".ndjson": write_json_lines,
    ".parquet": write_parquet,
}


class Output:
    """An output file that is replaced atomically. Its extension chooses the format."""

    def __init__(self, path: Path) -> None:
        name = path.name.lower()
        writer = _WRITERS.get(Path(name.removesuffix(".gz")).suffix)
        if writer is None:
            raise InputError(
                f"Cannot tell the format of {path}. End it in .csv, .jsonl or .parquet; add .gz to pack it."
            )
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot write {path}: it exists, and is not a regular file.")
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
        self._path, self._writer, self._packed = path, writer, name.endswith(".gz")

    def write(self, columns: Mapping[str, ColumnType], batches: Iterable[list[OutputRow]]) -> None:
        try:
            with (
                _replacing(Path(os.path.realpath(self._path))) as file,
                gzip.GzipFile("", "wb", 6, file, mtime=0) if self._packed else nullcontext(file) as stream,
            ):
                self._writer(cast(BinaryIO, stream), columns, batches)
        except OSError as error:
            raise AdaptorError(f"Cannot write {self._path}: {error.strerror or error}.") from None


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    part = path.with_name(f".adaptor-{token_hex(6)}.part")
    try:
        with part.open("xb") as file:
            if path.exists():
                shutil.copymode(path, part)
            yield file
            file.flush()
            os.fsync(file.fileno())
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)


def _csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    """Replaces each CRLF ending with LF. With lineterminator set to LF, the csv module would not quote a CR."""
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append)).writerows(rows)
    return "".join(f"{line[:-2]}\n" for line in lines).encode()


def _cell(value: Any) -> Any:
    kind = type(value)
    return escape(value) if kind is str else _text(value) if kind is bool else value


def _text(value: Value | None) -> str | None:
    if isinstance(value, bool):
        return "true" if value else "false"
    return None if value is None else str(value)
