"""Finding the event among all that a program prints."""

from __future__ import annotations

import json
import re
from typing import Any

_OPENING = re.compile(r'\{\s*"')


def last_object(printed: str) -> dict[str, Any] | None:
    """None also if the last one is broken: an earlier one may be a report of progress, and no result."""
    decoder, found, place = json.JSONDecoder(), None, 0
    while opening := _OPENING.search(printed, place):
        try:
            found, place = decoder.raw_decode(printed, opening.start())
        except json.JSONDecodeError as error:
            found, place = None, max(error.pos, opening.start() + 1)
        except (ValueError, RecursionError):
            return None
    return found
