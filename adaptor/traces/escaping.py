"""Escaping with a leading apostrophe, for text that would be taken for a formula, a number or a missing value."""

from __future__ import annotations

import re

from adaptor.traces.spellings import LIKELY_MISSING, LIKELY_TRUTHS, MISSING, SPREADSHEET_ERROR, TOTALS, TRUTHS, narrowed

_STARTS = (*"=+-@", *"\uff1d\uff20", "\u2212", "\ufeff")
_NUMERIC = re.compile(r"[.,]?[0-9][0-9.,'\u2019\s]*([eE][+-]?[0-9]+)?\s?%?")
_WORDS = frozenset((*MISSING, *TRUTHS, *LIKELY_TRUTHS, "inf", "infinity"))


def escape(text: str) -> str:
    """Returns the CSV field that is read back as exactly this text."""
    return f"'{text}" if _needs_escape(text) else text


def is_escaped(field: str) -> bool:
    """Whether the leading apostrophe is an escape. In a word such as 'tis, it is part of the text."""
    return field.startswith("'") and _needs_escape(field)


def text_of(field: str) -> str:
    """Returns a field's text, without its escape or the spaces around it."""
    text = field if is_escaped(field) else field.strip()
    return text[1:] if is_escaped(text) else text


def protect(text: str) -> str:
    """Returns the field for a string from a typed format, such as JSON, keeping its spaces and apostrophes."""
    return escape(text) if text.startswith("'") or text != text.strip() else text


def _needs_escape(text: str) -> bool:
    # Text that only looks escaped needs an escape too, so its own leading apostrophes are ignored.
    core = narrowed(text.lstrip("'"))
    return (
        core != core.strip()
        or core.startswith(_STARTS)
        or core.lower() in _WORDS
        or core in LIKELY_MISSING
        or any(pattern.fullmatch(core) for pattern in (_NUMERIC, TOTALS, SPREADSHEET_ERROR))
    )
