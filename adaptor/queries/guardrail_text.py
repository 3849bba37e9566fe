"""A guardrail's reading in words, for the terminal and the pages."""

from __future__ import annotations

from dataclasses import dataclass

from adaptor.loop.knowledge.journal import GuardrailReading
from adaptor.study.guardrail import Guardrail


@dataclass(frozen=True, slots=True)
class ReadingText:
    label: str
    measured: str
    bound: str
    """As in "limit 200", "under its floor 500" or "limit 10% above the control"."""
    baseline: str
    is_broken: bool


def bound_name(guardrail: Guardrail) -> str:
    return "limit" if guardrail.sign > 0 else "floor"


def beyond(guardrail: Guardrail) -> str:
    """The preposition for a value that breaks the guardrail."""
    return "over" if guardrail.sign > 0 else "under"


def reading_text(guardrail: Guardrail, reading: GuardrailReading) -> ReadingText:
    candidate, baseline = (
        guardrail.show(arm.mean) if arm.count else "-" for arm in (reading.candidate, reading.baseline)
    )
    margin = f"{100 * (guardrail.worse_by or 0):.4g}% {'above' if guardrail.sign > 0 else 'below'} the control"
    if reading.limit is None:
        threshold = margin
    else:
        threshold = guardrail.show(reading.limit) + ("" if reading.limit == guardrail.bound else f", {margin}")
    broken = f"{beyond(guardrail)} its " if reading.is_over_limit else ""
    bound = f"{broken}{bound_name(guardrail)} {threshold}"
    return ReadingText(guardrail.label, candidate, bound, baseline, reading.is_over_limit)
