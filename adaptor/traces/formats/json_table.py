"""JSON and JSON Lines as a table. A nested field's name is its path, with dots."""

from __future__ import annotations

import json
from collections.abc import Generator, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from adaptor.errors import InputError
from adaptor.study.trace_options import TraceOptions
from adaptor.traces.formats.files import open_text
from adaptor.traces.formats.json_values import JsonValues, too_deep
from adaptor.traces.formats.table import Chunk, Table, check_width, chunks_of, field_for
from adaptor.traces.limits import MAX_DEPTH


class JsonTable(Table):
    def __init__(self, path: Path, encoding: str, options: TraceOptions) -> None:
        self._path, self._encoding, self._decimal = path, encoding, options.decimal
        # Any record may be the first to have a field.
        names: dict[str, Any] = {}
        for _, record in self._records():
            names |= record
            check_width(path.name, len(names))
        self.names = list(names)

    def chunks(self, indices: Sequence[int]) -> Generator[Chunk]:
        names = [self.names[at] for at in indices]
        rows = ((line, [self._field(record.get(name)) for name in names]) for line, record in self._records())
        return chunks_of(rows, len(names))

    def _field(self, value: Any) -> str:
        return json.dumps(value, ensure_ascii=False) if type(value) is list else field_for(value, self._decimal)

    def _records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        with open_text(self._path, self._encoding, newline=None) as file:
            values = iter(JsonValues(file, self._path.name))
            first = list(islice(values, 2))
            if len(first) == 1 and (rows := self._rows_within(first[0][1])) is not None:
                self.unit, first = "record", list(enumerate(rows, 1))
            for line, value in chain(first, values):
                if type(value) is not dict:
                    raise InputError(
                        f"{self._path.name}, {self.unit} {line}: a row is a JSON object, such as "
                        f'{{"threads": 2, "latency": 1.5}}, and this is {json.dumps(value)[:40]}.'
                    )
                yield line, self._flatten(value, "", {}, line, 1)

    def _rows_within(self, document: Any) -> list[Any] | None:
        """Returns the rows of a single object that has a list of records or a pandas layout, or else None."""
        if type(document) is not dict or not document:
            return None
        columns, data, parts = document.get("columns"), document.get("data"), list(document.values())
        if type(columns) is list and _is_list_of(list, data):
            names = list(map(str, columns))
            if any(len(row) != len(set(names)) or len(row) != len(names) for row in document["data"]):
                raise InputError(f"{self._path.name}: each row of 'data' needs one value for each of 'columns'.")
            return [dict(zip(names, row, strict=True)) for row in document["data"]]
        lists = [key for key, part in document.items() if _is_list_of(dict, part)]
        if len(lists) > 1:
            raise InputError(f"{self._path.name} has several lists of records ({', '.join(lists[:5])}). Keep one.")
        if lists:
            return list(document[lists[0]])
        if all(type(part) is list for part in parts):
            if len(set(map(len, parts))) > 1:
                raise InputError(f"{self._path.name} has a list for each column, and the lists differ in length.")
            return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
        if _is_list_of(dict, parts) and all(key.isdigit() for key in document):
            return parts
        if _is_list_of(dict, parts) and all(key.isdigit() for part in parts for key in part):
            index = dict.fromkeys(chain(*parts))
            return [{name: column.get(key) for name, column in document.items()} for key in index]
        return None

    def _flatten(self, node: dict[str, Any], path: str, flat: dict[str, Any], line: int, depth: int) -> dict[str, Any]:
        if depth > MAX_DEPTH:
            raise too_deep(self._path.name, line)
        for key, value in node.items():
            if type(value) is dict:
                self._flatten(value, f"{path}{key}.", flat, line, depth + 1)
            elif path + key in flat:
                raise InputError(f"{self._path.name}, {self.unit} {line}: two fields are both named '{path}{key}'.")
            else:
                flat[path + key] = value
        return flat


def _is_list_of(kind: type, value: Any) -> bool:
    return type(value) is list and bool(value) and all(type(item) is kind for item in value)
