"""Numbers as people write them: with either decimal mark, thousands separators, an exponent or a percent sign."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow.compute as pc

from adaptor.traces.formats.table import Fields
from adaptor.traces.spellings import narrowed

_GROUPING = "'\u2019 \xa0\u202f\u2009"
_AMBIGUOUS_FORM = "[+\u2212-]?[1-9][0-9]{0,2}[%s][0-9]{3} ?%%?"
_AMBIGUOUS = re.compile(_AMBIGUOUS_FORM % ".,")


def _pattern(decimal: str, thousands: str) -> str:
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_GROUPING}][0-9]{{3}})+"
    digits = f"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"([+\u2212-]?)({digits})(?:[eE]([+-]?[0-9]{{1,9}}))?([ \xa0\u202f]?%)?"


_NUMBERS = {".": re.compile(_pattern(".", ",")), ",": re.compile(_pattern(",", "."))}


class AmbiguousNumberError(Exception):
    """A number such as 1,234 or 1.234, whose mark may be a decimal mark or a thousands separator."""


@dataclass(frozen=True, slots=True)
class Notation:
    decimal: str | None
    """The decimal mark, or None if each value must be unambiguous by itself."""
    sure: bool = True
    """Whether the other mark is known to be a thousands separator."""

    def number(self, text: str) -> int | float | None:
        text = narrowed(text)
        if _AMBIGUOUS.fullmatch(text) and (self.decimal is None or not (self.sure or self.decimal in text)):
            raise AmbiguousNumberError
        for decimal in self.decimal or ".,":
            if match := _NUMBERS[decimal].fullmatch(text):
                sign, digits, exponent, percent = match.groups()
                plain = ("-" if sign.strip("+") else "") + re.sub(f"[^0-9{decimal}]", "", digits).replace(",", ".")
                if not (exponent or percent or "." in plain) and len(plain) < 100:
                    return int(plain)
                return float(f"{plain}e{int(exponent or 0) - 2 * bool(percent)}")
        return None


def notation_of(fields: Fields, separator: str | None, marks_in_file: Callable[[], set[str]]) -> Notation:
    """Infers a column's notation from its first rows, or from the other columns if those rows do not show it."""
    if separator is None:
        return Notation(".", sure=False)
    if own := marks_in(fields):
        decimal = max(own, key=own.__getitem__)
        # In a comma-separated file that has decimal points elsewhere, "0,1" is a list.
        uses_points = (decimal, separator) == (",", ",") and "." in marks_in_file()
        return Notation(".", False) if uses_points else Notation(decimal)
    if separator == ";":
        marks = marks_in_file()
        return Notation(None) if len(marks) != 1 else Notation(",") if "," in marks else Notation(".", sure=False)
    if _count(fields, _AMBIGUOUS_FORM % ".") and (_count(fields, "[1-9][0-9][0-9]") or marks_in_file() == {","}):
        return Notation(None)
    return Notation(".", sure=separator == "," and bool(_count(fields, ".*,.*")) and marks_in_file() == {"."})


def marks_in(fields: Fields) -> dict[str, int]:
    """Counts, for each decimal mark, the fields that are unambiguously numbers with that mark."""
    counts = {}
    for decimal, thousands in (".,", ",."):
        marked = fields.filter(pc.match_substring(fields, decimal))
        if count := _count(marked, _pattern(decimal, thousands)) - _count(marked, _AMBIGUOUS_FORM % decimal):
            counts[decimal] = count
    return counts


def _count(fields: Fields, pattern: str) -> int:
    return int(pc.sum(pc.match_substring_regex(fields, f"^ *(?:{pattern}) *$")).as_py() or 0)
