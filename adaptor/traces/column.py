"""Interpreting the text fields of one column as numbers, booleans, names or missing values."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from adaptor.core.configuration import Value
from adaptor.errors import InputError
from adaptor.traces.escaping import is_escaped, text_of
from adaptor.traces.formats.table import Fields
from adaptor.traces.numerals import AmbiguousNumberError, Notation
from adaptor.traces.spellings import ALL_TRUTHS, LIKELY_MISSING, LIKELY_TRUTHS, MISSING, SPREADSHEET_ERROR, TRUTHS

_PLAIN = {
    ".": r"^-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]{1,3})?$",
    ",": r"^-?[0-9]+(,[0-9]+)?([eE][+-]?[0-9]{1,3})?$",
    None: r"^-?[0-9]+$",
}


@dataclass(frozen=True)
class Column:
    name: str
    notation: Notation
    location: str
    """The prefix of a line number in a message, such as "trace.csv, line"."""

    def value(self, field: str, line: int, among_names: bool = True) -> Value | None:
        """Parses a field. With `among_names`, words such as NA and no stay names instead of missing or false."""
        text = text_of(field)
        if is_escaped(field) or is_escaped(field.strip()):
            return text
        if (number := self.number(text, line)) is not None:
            return number
        word = text.lower()
        if word in MISSING or (text in LIKELY_MISSING and not among_names):
            return None
        if word.lstrip("+-") in ("inf", "infinity") and not among_names:
            return -math.inf if word[0] == "-" else math.inf
        return TRUTHS.get(word, text if among_names else LIKELY_TRUTHS.get(word, text))

    def number(self, text: str, line: int) -> int | float | None:
        try:
            return self.notation.number(text)
        except AmbiguousNumberError:
            fix = "Say which the decimal mark is, with --decimal . or --decimal ,"
            raise self.fault(line, text, f"which may have a decimal mark or a thousands separator. {fix}") from None

    def has_names(self, fields: Iterable[str]) -> bool:
        """Whether any of these fields is certainly a name, and not a number, a boolean or a missing value."""
        try:
            values = (self.value(field, 0, among_names=False) for field in fields)
            return any(isinstance(value, str) and not SPREADSHEET_ERROR.fullmatch(value) for value in values)
        except InputError:  # reported, with its line, when the field itself is read
            return False

    def measurements(self, fields: Fields, lines: NDArray[np.int64]) -> NDArray[np.float64]:
        """Parses a metric's fields, with NaN for missing values. Raises InputError for any other text."""
        if self.notation.decimal == ".":
            with suppress(pa.ArrowInvalid):
                return np.asarray(fields.cast(pa.float64()))
        fields = pc.utf8_trim_whitespace(fields)
        plain = pc.match_substring_regex(fields, _PLAIN[self.notation.decimal])
        values = np.array(pc.replace_substring(pc.if_else(plain, fields, "0"), ",", ".").cast(pa.float64()))
        others = np.flatnonzero(~np.asarray(plain))
        spellings = fields.take(others).dictionary_encode()
        codes = np.asarray(spellings.indices)
        first_lines = lines[others[np.unique(codes, return_index=True)[1]]].tolist()
        values[others] = np.array(list(map(self._measurement, spellings.dictionary.to_pylist(), first_lines)))[codes]
        return values

    def _measurement(self, field: str, line: int) -> float:
        value = self.value(text_of(field), line, among_names=False)
        if not isinstance(value, str):
            return math.nan if value is None else float(value)
        if value.lower() in ("none", "nil", "missing"):
            return math.nan
        if value.lower() in ALL_TRUTHS:
            return ALL_TRUTHS[value.lower()]
        other = "." if self.notation.decimal == "," else ","
        hint = f" If its decimal mark is right, pass --decimal {other}" if Notation(other).number(value) else ""
        raise self.fault(line, value, f"which is not a number.{hint}")

    def fault(self, line: int, text: str, cause: str) -> InputError:
        return InputError(f"{self.location} {line}: {self.name} is {text[:60]!r}, {cause}")
