"""Detecting a trace's format from its content, because a file's extension can be wrong."""

from __future__ import annotations

import re
from pathlib import Path

from adaptor.errors import InputError
from adaptor.study.trace_options import TraceOptions
from adaptor.traces.formats.delimited import DelimitedTable
from adaptor.traces.formats.files import encoding_for, first_bytes
from adaptor.traces.formats.json_table import JsonTable
from adaptor.traces.formats.table import Table

_JSON = re.compile(r'\s*(\{\s*("|\})|\[\s*[\[\]{])')
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"\xfd7zXZ": "packed with xz",
    b"BZh91AY": "packed with bzip2",
    b"\x1f\x8b": "gzipped twice",
    b"SQLite format 3": "a SQLite database",
    b"ARROW1": "an Arrow file",
    b"%PDF-": "a PDF",
}


def open_table(path: Path, options: TraceOptions) -> Table:
    start = first_bytes(path)
    if start.startswith(b"PK\x03\x04"):
        from adaptor.traces.formats.workbook import WorkbookTable

        return WorkbookTable(path, options)
    if re.match(rb"PAR1[\x00-\x1f]", start):
        from adaptor.traces.formats.parquet import ParquetTable

        return ParquetTable(path, options)
    for mark, kind in _UNSUPPORTED.items():
        if start.startswith(mark):
            raise InputError(f"{path.name} is {kind}. A trace is CSV, TSV, JSON, Parquet or xlsx, gzipped or not.")
    encoding = encoding_for(start, options.encoding)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _JSON_SUFFIXES or _JSON.match(start.decode(encoding, errors="replace")):
        return JsonTable(path, encoding, options)
    return DelimitedTable(path, encoding, options)
