"""Numbers, values and phrases as adaptor's messages and pages show them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches

AGAIN_FLAG = "--again (in Python, again=True)"
CANNOT_APPLY = (
    "The study has no [apply] table, so adaptor cannot put the baseline on a system or restore it there, except in a "
    "run that is given apply= in Python."
)
RESEND_ADVICE = "Once that is fixed, use adaptor resend, or run the study."


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known word closest to `word`, or else lists all the known words."""
    options = list(known)
    nearest = get_close_matches(word, options, n=1) or get_close_matches(word.lower(), options, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Use one of: {', '.join(options)}."


def spelled(value: object) -> str:
    """A value as a study file spells it: booleans are `true` and `false`."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def describe(values: Mapping[str, object]) -> str:
    """A configuration or a situation, as in "threads = 4, codec = gzip"."""
    return ", ".join(f"{name} = {spelled(value)}" for name, value in values.items())


def in_situation(situation: Mapping[str, object], quote: Callable[[str], str] = str) -> str:
    """A phrase to append, as in " in region = eu". It is empty in a study without situations."""
    return f" in {quote(describe(situation))}" if situation else ""


def number(value: float | None, form: str = "") -> str:
    """Four significant digits, or whole numbers from 1,000 up, unless `form` gives a format. None becomes "-"."""
    return "-" if value is None else format(value, form or (",.0f" if 1000 <= abs(value) < 1e12 else ".4g"))


def percent(fraction: float) -> str:
    """With one decimal, or with two significant digits where that would show 0.0%."""
    return f"{fraction:,.1%}" if abs(fraction) >= 0.0005 else f"{100 * fraction:.2g}%"


def describe_change(subject: str, before: float, after: float) -> str:
    """As in "latency_ms fell from 12.4 to 10.1 (18.5%)". A change from 0 has no percentage."""
    if before == after:
        return f"{subject} stayed at {number(before)}"
    relative = f" ({percent(abs(after / before - 1))})" if before else ""
    return f"{subject} {'fell' if after < before else 'rose'} from {number(before)} to {number(after)}{relative}"


def relative_to(value: float, reference: float, name: str) -> str:
    """As in "2.1% below the control's 12.4", where `name` is "the control"."""
    if value == reference or not reference:
        return f"against {name}'s {number(reference)}"
    side = "below" if value < reference else "above"
    return f"{percent(abs(value / reference - 1))} {side} {name}'s {number(reference)}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def last_line(text: str) -> str:
    """The last line that is not blank, cut to 300 characters."""
    return text.strip().rpartition("\n")[2].strip()[:300]


def duration(seconds: float) -> str:
    for unit, size in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * size:
            return counted(round(seconds / size), unit)
    return counted(max(round(seconds), 1), "second")
