"""The words that files use for true, false and missing, and when two names are the same."""

from __future__ import annotations

import re
import unicodedata

TRUTHS = {"true": True, "false": False}
LIKELY_TRUTHS = dict.fromkeys(("yes", "y", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True)
LIKELY_TRUTHS |= dict.fromkeys(("no", "n", "f", "falsch", "faux", "falso", "onwaar"), False)
"""Names too: NO is Norway. They are true and false only in a column with no other names."""
ALL_TRUTHS = TRUTHS | LIKELY_TRUTHS | {"on": True, "off": False}
"""For a column that cannot hold names."""

MISSING = frozenset(("", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "\\n"))
LIKELY_MISSING = frozenset(("NA", "na", "N.A.", "n.a.", "None", "-", "--", "\u2013", "\u2014", "?", "."))
"""Names too: NA is North America. They are missing only in a column with no other names. Case counts."""

TOTALS = re.compile(r"(?i:(grand )?totals?|gesamt(ergebnis)?|summe):?|Sum|Average")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d+")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_FULL_WIDTH = {ord(each) + 0xFEE0: each for each in "0123456789.,+-%"}


def narrowed(text: str) -> str:
    """East Asian keyboards type digits in full width."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def composed(text: str) -> str:
    """macOS stores an accent apart from its letter, and other systems with it."""
    return unicodedata.normalize("NFC", text)


def folded(text: str) -> str:
    """What is left of a name without its letter case, its spaces and its invisible characters."""
    plain = composed(_COLOUR.sub("", text)).casefold()
    return "".join(each for each in plain if each.isprintable() and each != " ")
