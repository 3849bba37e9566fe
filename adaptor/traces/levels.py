"""Mapping a column's spellings to levels, and refusing the ambiguous cases."""

from __future__ import annotations

import re
from collections.abc import Mapping

from adaptor.core.configuration import Value
from adaptor.traces.column import Column
from adaptor.traces.escaping import is_escaped, text_of
from adaptor.traces.spellings import LIKELY_MISSING, SPREADSHEET_ERROR, composed, folded

_DOTTED = re.compile(r"[0-9]+\.[0-9]+")


def level(value: Value) -> Value:
    """Normalizes a value to its level: 1.0 becomes 1, and 0.6000000000000001 becomes 0.6."""
    if isinstance(value, str):
        return composed(value)
    if not isinstance(value, float):
        return value
    rounded = value if value.is_integer() else float(f"{value:.12g}")
    return int(rounded) if rounded.is_integer() else rounded


def as_labels(first_lines: Mapping[str, int]) -> dict[str, Value | None]:
    return {field: composed(text_of(field)) if field.strip() else None for field in first_lines}


def levels_of(column: Column, first_lines: Mapping[str, int]) -> dict[str, Value | None]:
    """Returns the level of each field. `first_lines` maps each distinct field to the line where it first occurs."""
    among_names = column.has_names(first_lines) or all(text_of(field) in LIKELY_MISSING for field in first_lines)
    values = {field: column.value(field, line, among_names) for field, line in first_lines.items()}
    return {field: None if value is None else _finite(level(value)) for field, value in values.items()}


def _finite(value: Value) -> Value:
    """Turns infinity into text. It is a valid level, as for an unlimited setting, but JSON has no number for it."""
    return str(value) if value in (float("inf"), float("-inf")) else value


def check_kinds(column: Column, levels: Mapping[str, Value | None], first_lines: Mapping[str, int]) -> None:
    """Raises InputError for a spreadsheet's error value, and for text in a column of numbers."""
    numbers = [field for field, value in levels.items() if type(value) in (int, float)]
    names = [
        field
        for field, value in levels.items()
        if isinstance(value, str) and not is_escaped(field) and value not in ("inf", "-inf")
    ]
    for field in names:
        if SPREADSHEET_ERROR.fullmatch(text_of(field)):
            raise column.fault(first_lines[field], text_of(field), "a spreadsheet's error. Mend or empty the cell.")
    if numbers and names:
        odd = next((field for field in names if column.has_names([field])), names[0])
        raise column.fault(
            first_lines[odd],
            text_of(odd),
            f"but it is the number {text_of(numbers[0])} at {column.location} {first_lines[numbers[0]]}. "
            f"Mend it, or if these are all names, pass --labels '{column.name}'.",
        )


def check_spellings(column: Column, levels: Mapping[str, Value | None], first_lines: Mapping[str, int]) -> None:
    """Raises InputError for two levels that may be one (eu, EU), and for one level that may be two (1.1, 1.10)."""
    seen: dict[Value, str] = {}
    for field, value in levels.items():
        text = text_of(field)
        if isinstance(value, str):
            other = seen.setdefault(folded(value), field)
            clash = levels[other] != value
            fix = "which differs only in letter case or spaces. Spell them alike, or keep them apart with"
        elif value is not None and _may_be_label(text, value):
            other = seen.setdefault(value, field)
            clash = text_of(other) != text
            fix = f"which is the same number. Make them one level with --numbers '{column.name}', or two with"
        else:
            continue
        if clash:
            where = f"{column.location} {first_lines[other]}"
            raise column.fault(
                first_lines[field], text, f"and {text_of(other)!r} at {where}, {fix} --labels '{column.name}'."
            )


def _may_be_label(text: str, value: Value) -> bool:
    """Whether a number may be a version (1.10) or a code (007), unlike 1.0, 1e3 or a float's rounding error."""
    if text.isascii() and text.isdigit():
        return True
    return isinstance(value, float) and bool(_DOTTED.fullmatch(text)) and float(text) == value and len(text) < 12


def ambiguity_notes(column: Column, levels: Mapping[str, Value | None]) -> list[str]:
    """Returns notes on the fields whose interpretation is likely but not certain."""
    notes = [
        f"'{value}' in {column.name} is read as a name. If it means missing, empty those fields."
        for field, value in levels.items()
        if (value in LIKELY_MISSING or value in ("inf", "-inf")) and not is_escaped(field)
    ]
    dotted = {text: value for field, value in levels.items() if _DOTTED.fullmatch(text := text_of(field))}
    if len({len(text.partition(".")[2]) for text in dotted}) > 1:
        notes += [
            f"'{text}' in {column.name} is read as the number {value}. For names, pass --labels '{column.name}'."
            for text, value in dotted.items()
            if text.endswith("0") and isinstance(value, float)
        ][:1]
    return notes
