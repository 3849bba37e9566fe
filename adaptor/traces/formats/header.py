"""Finding a table's header below its title, and a text file's separator."""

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

ROWS_TO_JUDGE = 200
_NUMBER = re.compile(r"\s*[+-]?[0-9][0-9.,]*([eE][+-]?[0-9]+|%)?\s*")


def is_blank(fields: Iterable[str]) -> bool:
    return not "".join(fields).strip()


def header_among(rows: Sequence[TextRow], stated: int | None, name: str) -> int:
    """The header's place among a file's first rows that are not blank."""
    if not rows:
        raise InputError(f"{name} is empty.")
    if stated is None:
        return _likely_header(rows)
    for place, (line, _) in enumerate(rows):
        if line == stated:
            return place
    raise InputError(f"{name} has no header on line {stated}: that line is blank, or past the end.")


def _likely_header(rows: Sequence[TextRow]) -> int:
    """The first row that names every column in use. The first column may be an index, which has no name."""
    filled = [{place for place, field in enumerate(fields) if field.strip()} for _, fields in rows]
    body = filled[len(rows) // 2 :]
    uses = Counter(place for row in body for place in row)
    used = sorted(place for place, count in uses.items() if 2 * count > len(body))
    needed = set(used[1:] or used)
    full = next((place for place, row in enumerate(filled) if needed <= row), 0)
    if full and has_numbers(rows[full][1]):
        # That is data already, under a header with a gap in it.
        widest = max(range(full), key=lambda place: (len(filled[place]), place))
        if 2 * len(filled[widest]) >= len(used):
            return widest
    # Lines such as "Exported,Monday" can be as wide as a narrow table, but a blank line sets them apart.
    for place in range(full + 1, min(len(rows) - 1, 20)):
        apart = rows[place][0] > rows[place - 1][0] + 1
        if apart and needed <= filled[place] and not has_numbers(rows[place][1]) and _is_headed(rows[place:]):
            return full if _is_headed(rows[full:place]) else place
    return full


def has_numbers(fields: Sequence[str]) -> bool:
    return any(_NUMBER.fullmatch(field) for field in fields)


def _is_headed(rows: Sequence[TextRow]) -> bool:
    return len(rows) > 1 and not has_numbers(rows[0][1]) and all(has_numbers(fields) for _, fields in rows[1:4])


def split(lines: Iterable[str], separator: str) -> Iterator[TextRow]:
    """Forgiving, since it only looks for the layout. A row has the number of its last line."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        yield from ((reader.line_num, fields) for fields in reader if not is_blank(fields))


def separator_in(lines: Sequence[str]) -> str:
    """The one that cuts the rows into as many fields as the header, and of those, the one that leaves numbers whole."""

    def fit(separator: str) -> tuple[float, ...]:
        rows = list(islice(split(lines, separator), ROWS_TO_JUDGE))
        if not rows or median(len(fields) for _, fields in rows[len(rows) // 2 :]) <= 1:
            return (separator == ",",)
        (_, header), *body = rows[_likely_header(rows) :]
        width = len(header)
        alike = sum(len(fields) >= width and is_blank(fields[width:]) for _, fields in body) / max(len(body), 1)
        numbers = [has_numbers([field]) for _, fields in body for field in fields if field.strip()]
        return 2, width > 1, round(alike, 1), not has_numbers(header), sum(numbers) / max(len(numbers), 1), width

    return max("\t;,|", key=fit)
