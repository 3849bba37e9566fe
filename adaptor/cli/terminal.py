"""Writing to a terminal. Names and values come from users, so markup and control codes are never interpreted."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable

from pydantic_core import to_json
from rich.console import Console
from rich.table import Table
from rich.text import Text

from adaptor.core.formatting import spelled

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
UNBOUNDED_WIDTH = 160


def console(stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else UNBOUNDED_WIDTH
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def text(content: object, style: str = "") -> Text:
    return Text(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], spelled(content)), style)


def say(message: str, style: str = "", stderr: bool = False) -> None:
    """Prints a message, and leaves the wrapping of long lines to the terminal."""
    console(stderr).print(text(message, style), soft_wrap=True)


def table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> Table:
    grid = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        grid.add_column(text(heading), overflow="fold")
    for row in rows:
        grid.add_row(*map(text, row))
    return grid


def print_json(document: object) -> None:
    sys.stdout.flush()
    sys.stdout.buffer.write(to_json(document, indent=2, inf_nan_mode="null") + b"\n")
    sys.stdout.buffer.flush()
