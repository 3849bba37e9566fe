"""Finding the event among all that a program prints."""

from __future__ import annotations

import json
import re
from typing import Any

_OPENING = re.compile(r'\{\s*"')


def last_object(printed: str) -> dict[str, Any] | None:
    """The last JSON object, or None if there is none or it is malformed. An earlier one may be a progress report."""
    decoder, found, position = json.JSONDecoder(), None, 0
    while opening := _OPENING.search(printed, position):
        try:
            found, position = decoder.raw_decode(printed, opening.start())
        except json.JSONDecodeError as error:
            found, position = None, max(error.pos, opening.start() + 1)
        except (ValueError, RecursionError):
            return None
    return found
