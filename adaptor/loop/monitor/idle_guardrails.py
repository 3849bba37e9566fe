"""Warnings about guardrails that cannot fire, because the events spell or scale their metric otherwise."""

from __future__ import annotations

import json
from collections.abc import Collection

from adaptor.core.events import Events, field_of
from adaptor.loop.monitor.parser import spellings_of
from adaptor.study import Study
from adaptor.study.guardrail import Guardrail

MAX_VALUES = 200
SHOWN_VALUES = 6
OTHER_UNIT = 100
"""A threshold this many times the highest value suggests another unit, such as milliseconds against seconds."""


class IdleGuardrails:
    """Keeps each guardrail's distinct values, or its extremes, and says what they suggest."""

    def __init__(self, study: Study, fired: Collection[str] = ()) -> None:
        """`fired` has the labels of the guardrails that are known to have counted an event."""
        wanted = (each for each in study.guardrails if each.equals is not None or _threshold(each) is not None)
        self._values: dict[Guardrail, set[object]] = {each: set() for each in wanted if each.label not in fired}

    def add(self, events: Events) -> None:
        for guardrail, seen in self._values.items():
            fields = field_of(events.decoded.records, guardrail.metric)
            if guardrail.equals is None:
                numbers = [each for each in (*fields, *seen) if isinstance(each, int | float) and each == each]
                self._values[guardrail] = {min(numbers), max(numbers)} if numbers else seen
            elif new := {each for each in fields if isinstance(each, str | int | float)} - seen:
                room = len(seen) < MAX_VALUES
                seen.update(each for each in new if room or _resembles(each, guardrail) or _matches(each, guardrail))

    def warnings(self, certain: bool = False) -> dict[str, str]:
        """Returns the warnings by label.

        With `certain`, it gives only misspellings, which later events cannot disprove.
        """
        found = {each.label: _warning(each, seen, certain) for each, seen in self._values.items() if seen}
        return {label: f"The guardrail on the {label} {text}" for label, text in found.items() if text}


def _warning(guardrail: Guardrail, seen: set[object], certain: bool) -> str | None:
    if guardrail.equals is None:
        numbers = [each for each in seen if isinstance(each, int | float)]
        highest, threshold = max(numbers), _threshold(guardrail) or 0.0
        is_flag = isinstance(highest, bool) and threshold >= 1
        if certain or not (is_flag or 0 < OTHER_UNIT * highest <= threshold):
            return None
        return (
            f"may never fire: the highest {guardrail.metric} was {highest:.4g}, against {threshold:g}. "
            "Check that both are in the same unit."
        )
    if alike := [each for each in seen if _resembles(each, guardrail) and not _matches(each, guardrail)]:
        return f"does not count the events that say {_listed(alike)}. Spell equals exactly as the events do."
    if certain or any(_matches(each, guardrail) for each in seen):
        return None
    return f"has never counted an event: {guardrail.metric} was only {_listed(seen)}. Check how a bad one is spelled."


def _threshold(guardrail: Guardrail) -> float | None:
    """The value that a guardrail's metric must exceed, for the guardrail to count anything."""
    return guardrail.above if guardrail.statistic == "rate" else guardrail.limit


def _matches(value: object, guardrail: Guardrail) -> bool:
    return guardrail.equals is not None and value in spellings_of(guardrail.equals)


def _resembles(value: object, guardrail: Guardrail) -> bool:
    return str(value).strip().casefold() == str(guardrail.equals).strip().casefold()


def _listed(values: Collection[object]) -> str:
    shown = sorted(json.dumps(each, ensure_ascii=False)[:40] for each in values)
    return ", ".join(shown[:SHOWN_VALUES]) + (" and others" if len(shown) > SHOWN_VALUES else "")
