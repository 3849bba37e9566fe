"""Small pieces of the messages that people read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from difflib import get_close_matches

AGAIN = "--again (in Python, again=True)"
RESEND = "Once it can be reached, use adaptor resend, or run the study."


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    options = list(known)
    nearest = get_close_matches(word, options, n=1) or get_close_matches(word.lower(), options, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Use one of: {', '.join(options)}."


def describe(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2].strip()[:300]


def duration(seconds: float) -> str:
    for unit, size in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * size:
            return counted(round(seconds / size), unit)
    return counted(max(round(seconds), 1), "second")
