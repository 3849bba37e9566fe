"""A leading apostrophe marks text that a spreadsheet would run, or that the reader would take for something else."""

from __future__ import annotations

import re

from adaptor.traces.spellings import LIKELY_MISSING, LIKELY_TRUTHS, MISSING, SPREADSHEET_ERROR, TOTALS, TRUTHS, narrowed

_STARTS = (*"=+-@", *"\uff1d\uff20", "\u2212", "\ufeff")
_NUMERIC = re.compile(r"[.,]?[0-9][0-9.,'\u2019\s]*([eE][+-]?[0-9]+)?\s?%?")
_WORDS = frozenset((*MISSING, *TRUTHS, *LIKELY_TRUTHS, "inf", "infinity"))


def escape(text: str) -> str:
    """The CSV field that is read back as just this text."""
    return f"'{text}" if _needs_mark(text) else text


def unescape(field: str) -> str:
    return field[1:] if is_escaped(field) else field


def is_escaped(field: str) -> bool:
    """'tis is not: its apostrophe is the user's own."""
    return field.startswith("'") and _needs_mark(field)


def text_of(field: str) -> str:
    """A field's text, without the mark or the spaces around it."""
    return field[1:] if is_escaped(field) else unescape(field.strip())


def protect(text: str) -> str:
    """The field for a string of a format with types, where spaces and apostrophes are always the user's."""
    return escape(text) if text.startswith("'") or text != text.strip() else text


def _needs_mark(text: str) -> bool:
    # Text that only looks marked needs a mark too, so apostrophes of its own do not count.
    core = narrowed(text.lstrip("'"))
    return (
        core != core.strip()
        or core.startswith(_STARTS)
        or core.lower() in _WORDS
        or core in LIKELY_MISSING
        or any(pattern.fullmatch(core) for pattern in (_NUMERIC, TOTALS, SPREADSHEET_ERROR))
    )
