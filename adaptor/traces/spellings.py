"""The words that files use for true, false and missing, and the normalization of names."""

from __future__ import annotations

import re
import unicodedata

TRUTHS = {"true": True, "false": False}
LIKELY_TRUTHS = dict.fromkeys(("yes", "y", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True)
LIKELY_TRUTHS |= dict.fromkeys(("no", "n", "f", "falsch", "faux", "falso", "onwaar"), False)
"""These may also be names (NO is Norway), so they are booleans only in a column with no other names."""
ALL_TRUTHS = TRUTHS | LIKELY_TRUTHS | {"on": True, "off": False}
"""For a column that is known not to hold names."""

MISSING = frozenset(("", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "\\n"))
LIKELY_MISSING = frozenset(("NA", "na", "N.A.", "n.a.", "None", "-", "--", "\u2013", "\u2014", "?", "."))
"""These may also be names (NA is North America), so they are missing only in a column with no others. Case matters."""

TOTALS = re.compile(r"(?i:(grand )?totals?|gesamt(ergebnis)?|summe):?|Sum|Average")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d+")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_FULL_WIDTH = {ord(each) + 0xFEE0: each for each in "0123456789.,+-%"}


def narrowed(text: str) -> str:
    """Converts full-width digits and signs, which East Asian keyboards type, to ASCII."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def composed(text: str) -> str:
    """Normalizes to NFC, because macOS stores an accent apart from its letter and other systems do not."""
    return unicodedata.normalize("NFC", text)


def folded(text: str) -> str:
    """Returns a name in lower case, without spaces, colour codes and invisible characters, for comparison."""
    plain = composed(_COLOUR.sub("", text)).casefold()
    return "".join(each for each in plain if each.isprintable() and each != " ")
