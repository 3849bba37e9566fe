"""Flattening nested records into a bounded number of columns. Fields without a column go to `adaptor.other`."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from pydantic_core import to_json

from adaptor.core.configuration import Value
from adaptor.traces.export_columns import BOOKKEEPING
from adaptor.traces.writer import ColumnType, OutputRow

MAX_FIELDS = 500
MAX_NAME_LENGTH = 200
# Records that use ids as keys would otherwise add names without limit.
_MAX_NAMES_COUNTED = 50_000

RENAMED = "adaptor.event."
OTHER = "adaptor.other"


class TypeInference:
    """Infers the narrowest column type that holds all of the added values exactly."""

    def __init__(self, values: Iterable[Value | None] = ()) -> None:
        self._types: set[type] = set()
        self._largest = 0
        for value in values:
            self.add(value)

    def add(self, value: Value | None) -> None:
        self._types.add(type(value))
        if type(value) is int and abs(value) > self._largest:
            self._largest = abs(value)

    @property
    def kind(self) -> ColumnType:
        types = self._types - {type(None)}
        if types == {bool}:
            return "bool"
        if types == {int} and self._largest < 2**63:
            return "int"
        return "float" if types and types <= {int, float} and self._largest <= 2**53 else "text"


class FlattenedFields:
    """Call `observe` with every record, then `choose_columns` once, and then `row` for each record."""

    def __init__(self, first: Sequence[str], taken: Collection[str], whole: Collection[str] = ()) -> None:
        """The fields in `first` always get a column. `taken` holds the names that other columns already use.

        An object that is named in `whole`, such as a histogram, is not flattened but becomes JSON text.
        """
        self._first, self._taken, self._whole = first, taken, whole
        self._counts = Counter(dict.fromkeys(first, 0))
        self._kinds: dict[str, TypeInference] = defaultdict(TypeInference)
        self._column_of: dict[str, str] = {}
        self._overflows = False

    def observe(self, record: dict[str, Any]) -> None:
        fields, shadowed = _flatten(record, self._whole)
        self._overflows |= bool(shadowed)
        counts = self._counts
        for name, value in fields.items():
            if name in counts or (len(counts) < _MAX_NAMES_COUNTED and _is_valid_header(name)):
                counts[name] += 1
                self._kinds[name].add(_plain(value))
            else:
                self._overflows = True

    def choose_columns(self) -> dict[str, ColumnType]:
        kept = {*self._first, *(name for name, _ in self._counts.most_common(MAX_FIELDS))}
        self._column_of = {
            name: RENAMED + name if name in self._taken or name.startswith(BOOKKEEPING) else name
            for name in self._counts
            if name in kept
        }
        columns = {column: self._kinds[name].kind for name, column in self._column_of.items()}
        if self._overflows or len(kept) < len(self._counts):
            columns[OTHER] = "text"
        return columns

    def row(self, record: dict[str, Any]) -> OutputRow:
        fields, other = _flatten(record, self._whole)
        row: OutputRow = {}
        for name, value in fields.items():
            if column := self._column_of.get(name):
                row[column] = _plain(value)
            else:
                other.append((name, value))
        if other:
            row[OTHER] = json_text(other)
        return row


def json_text(value: object) -> str:
    return to_json(value).decode()


def _flatten(record: dict[str, Any], whole: Collection[str]) -> tuple[dict[str, Any], list[tuple[str, Any]]]:
    """Returns the fields by their dotted names, and separately those whose dotted name is already taken."""
    if dict not in map(type, record.values()):
        return record, []
    fields: dict[str, Any] = {}
    shadowed = []
    for name, value, is_nested in _leaves(record, "", whole):
        # As in the loop, a key that contains dots takes precedence over a path into nested objects.
        if name in fields or (is_nested and name in record and not _branches(record[name])):
            shadowed.append((name, value))
        else:
            fields[name] = value
    return fields, shadowed


def _leaves(node: dict[str, Any], prefix: str, whole: Collection[str]) -> Iterator[tuple[str, Any, bool]]:
    for key, value in node.items():
        if _branches(value) and prefix + key not in whole:
            yield from _leaves(value, f"{prefix}{key}.", whole)
        else:
            yield prefix + key, value, bool(prefix)


def _branches(value: object) -> bool:
    return type(value) is dict and bool(value)


def _plain(value: Any) -> Value | None:
    plain: Value | None = json_text(value) if type(value) in (list, dict) else value
    return plain


def _is_valid_header(name: str) -> bool:
    """Rejects names with outer spaces, among others: readers trim a header, so " a" would become a second "a"."""
    return 0 < len(name) <= MAX_NAME_LENGTH and name == name.strip() and name.isprintable()
