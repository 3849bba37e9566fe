"""Detecting a table's header row, which may be below a title, and a text file's separator."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from statistics import median

from adaptor.errors import InputError

TextRow = tuple[int, list[str]]
"""A line's number and its fields."""

SNIFFED_ROWS = 200
_NUMBER = re.compile(r"\s*[+-]?[0-9][0-9.,]*([eE][+-]?[0-9]+|%)?\s*")


def is_blank(fields: Iterable[str]) -> bool:
    return not "".join(fields).strip()


def find_header(rows: Sequence[TextRow], stated: int | None, name: str) -> int:
    """Returns the header's index in `rows`, a file's first non-blank rows. `stated` is the user's header line."""
    if not rows:
        raise InputError(f"{name} is empty.")
    if stated is None:
        return _likely_header(rows)
    for index, (line, _) in enumerate(rows):
        if line == stated:
            return index
    raise InputError(f"{name} has no header on line {stated}: that line is blank, or past the end.")


def _likely_header(rows: Sequence[TextRow]) -> int:
    """Returns the index of the first row that names every used column. The first column may be an unnamed index."""
    filled = [{index for index, field in enumerate(fields) if field.strip()} for _, fields in rows]
    body = filled[len(rows) // 2 :]
    uses = Counter(index for row in body for index in row)
    used = sorted(index for index, count in uses.items() if 2 * count > len(body))
    needed = set(used[1:] or used)
    full = next((index for index, row in enumerate(filled) if needed <= row), 0)
    if full and has_numbers(rows[full][1]):
        # That row is already data, so the header is above it and has an empty name.
        widest = max(range(full), key=lambda index: (len(filled[index]), index))
        if 2 * len(filled[widest]) >= len(used):
            return widest
    # A preamble such as "Exported,Monday" can be as wide as a narrow table, but a blank line follows it.
    for index in range(full + 1, min(len(rows) - 1, 20)):
        apart = rows[index][0] > rows[index - 1][0] + 1
        if apart and needed <= filled[index] and not has_numbers(rows[index][1]) and _is_headed(rows[index:]):
            return full if _is_headed(rows[full:index]) else index
    return full


def has_numbers(fields: Sequence[str]) -> bool:
    return any(_NUMBER.fullmatch(field) for field in fields)


def _is_headed(rows: Sequence[TextRow]) -> bool:
    return len(rows) > 1 and not has_numbers(rows[0][1]) and all(has_numbers(fields) for _, fields in rows[1:4])


def split(lines: Iterable[str], separator: str) -> Iterator[TextRow]:
    """Splits lines leniently, only to detect the layout. Each row gets the number of its last line."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        yield from ((reader.line_num, fields) for fields in reader if not is_blank(fields))


def detect_separator(lines: Sequence[str]) -> str:
    """Returns the separator that best gives each row the header's width. A tie goes to one that splits no number."""

    def fit(separator: str) -> tuple[float, ...]:
        rows = list(islice(split(lines, separator), SNIFFED_ROWS))
        if not rows or median(len(fields) for _, fields in rows[len(rows) // 2 :]) <= 1:
            return (separator == ",",)
        (_, header), *body = rows[_likely_header(rows) :]
        width = len(header)
        alike = sum(len(fields) >= width and is_blank(fields[width:]) for _, fields in body) / max(len(body), 1)
        numbers = [has_numbers([field]) for _, fields in body for field in fields if field.strip()]
        return 2, width > 1, round(alike, 1), not has_numbers(header), sum(numbers) / max(len(numbers), 1), width

    return max("\t;,|", key=fit)
