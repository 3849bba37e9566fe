"""Parquet, a batch at a time. A struct's field is a column with a dotted name."""

from __future__ import annotations

import json
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from adaptor.errors import InputError
from adaptor.study.trace_options import TraceOptions
from adaptor.traces.escaping import protect
from adaptor.traces.formats.files import open_seekable
from adaptor.traces.formats.table import Chunk, Fields, Table, check_width
from adaptor.traces.limits import MAX_DEPTH, MAX_LOADED_BYTES

_PANDAS_INDEX = "__index_level_"


class ParquetTable(Table):
    unit = "row"

    def __init__(self, path: Path, options: TraceOptions) -> None:
        self._path, self._decimal = path, options.decimal
        with self._open() as file:
            self._leaves = list(self._leaves_of(file.schema_arrow, ()))
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            if any(group.total_byte_size > MAX_LOADED_BYTES for group in groups):
                raise InputError(
                    f"{path.name} has a row group that unpacks to over {MAX_LOADED_BYTES // 2**30} GB, which is "
                    "the limit. Write it with smaller row groups."
                )
        check_width(path.name, len(self._leaves))
        self.names = ["" if leaf[0].startswith(_PANDAS_INDEX) else ".".join(leaf) for leaf in self._leaves]

    def chunks(self, indices: Sequence[int]) -> Generator[Chunk]:
        leaves, done = [self._leaves[index] for index in indices], 0
        with self._open() as file:
            size = min(2**16, 10**6 // len(leaves))
            for batch in file.iter_batches(size, columns=list({leaf[0] for leaf in leaves})):
                columns = [self._fields(_leaf_in(batch, leaf)) for leaf in leaves]
                yield Chunk(np.arange(done + 1, done + len(batch) + 1), columns)
                done += len(batch)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with open_seekable(self._path) as source:
            try:
                yield pq.ParquetFile(source, buffer_size=2**16, pre_buffer=False)
            except (pa.ArrowException, OSError, UnicodeError) as error:
                raise InputError(f"{self._path.name} cannot be read as Parquet: {error}") from None

    def _leaves_of(self, fields: Any, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
        if len(path) >= MAX_DEPTH:
            raise InputError(f"{self._path.name} is nested over {MAX_DEPTH} deep, which is the limit.")
        if len({field.name for field in fields}) < len(fields):
            raise InputError(f"{self._path.name} has more than one column of the same name. Rename one.")
        for field in fields:
            if pa.types.is_struct(field.type):
                yield from self._leaves_of(field.type, (*path, field.name))
            else:
                yield (*path, field.name)

    def _fields(self, column: Any) -> Fields:
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        try:
            fields = column.cast(pa.string()).fill_null("")
        except pa.ArrowException:  # lists, maps and raw bytes
            values = column.to_pylist()
            return pa.array(["" if each is None else json.dumps(each, default=str) for each in values], pa.string())
        if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
            return pc.replace_substring(fields, ".", ",") if self._decimal == "," else fields
        if pc.any(pc.or_(pc.starts_with(fields, "'"), pc.not_equal(fields, pc.utf8_trim_whitespace(fields)))).as_py():
            return pa.array(map(protect, fields.to_pylist()), pa.string())
        return fields


def _leaf_in(batch: Any, leaf: tuple[str, ...]) -> Any:
    column = batch.column(leaf[0])
    return pc.struct_field(column, list(leaf[1:])) if leaf[1:] else column
