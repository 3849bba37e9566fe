"""Comparing a stored journal entry with the one that the audit derives, by codes and numbers and not by sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from adaptor.loop.analyze.checks import TrialSlice
from adaptor.loop.knowledge import journal
from adaptor.loop.monitor.parser import FIRST_COST
from adaptor.stats.running import RunningSummary

Difference = tuple[str, Any, Any]
"""A key, its stored value and its derived value."""

_SENTENCES = {"reason", "warnings", "note"}
_NOT_DERIVED = {"at.time", "budget", "rules", "definition"}
_DEPEND_ON_RULES = {"levels", "run", "reference.error", "reference.dependence"}
_MEASUREMENTS = dict.fromkeys(("candidate", "control"), frozenset(("tested", "plain", "unscored", "quantiles")))


class ScoredCosts:
    """Each guardrail's cost over a trial's events in its own situation, which is what version 1 of the rules stored."""

    def __init__(self, guardrails: int) -> None:
        self.arms = [{"control": RunningSummary(), "candidate": RunningSummary()} for _ in range(guardrails)]

    def add(self, trial_slice: TrialSlice) -> None:
        for costs, arms in zip(trial_slice.batch.values[FIRST_COST:], self.arms, strict=True):
            used = trial_slice.warm & trial_slice.here & ~np.isnan(costs)
            arms["control"].add(costs[used & trial_slice.control])
            arms["candidate"].add(costs[used & trial_slice.candidate])


def differences(stored: journal.Entry, derived: journal.Entry) -> Iterator[Difference]:
    """Of an entry that today's rules decided."""
    return _differences(stored.model_dump(), derived.model_dump(), "")


def measured_differences(
    stored: journal.Entry, derived: journal.Entry, costs: ScoredCosts | None
) -> Iterator[Difference]:
    """Of an entry that other rules decided: only in what does not depend on the rules."""
    if not isinstance(stored, journal.TrialEnded):
        return (each for each in differences(stored, derived) if each[0].partition("[")[0] not in _DEPEND_ON_RULES)
    kept: dict[str, Any] = {"at": True, "trial": True} | {arm: set(keys) for arm, keys in _MEASUREMENTS.items()}
    theirs, ours = stored.model_dump(include=kept), derived.model_dump(include=kept)
    if costs:
        theirs["readings"] = [{"control": each.control, "candidate": each.candidate} for each in stored.readings]
        ours["readings"] = [{arm: running.summary for arm, running in arms.items()} for arms in costs.arms]
    return _differences(theirs, ours, "")


def _differences(stored: Any, derived: Any, key: str) -> Iterator[Difference]:
    if key in _NOT_DERIVED or _is_sentence(key):
        return
    if is_dataclass(stored) and is_dataclass(derived):
        stored, derived = asdict(stored), asdict(derived)  # type: ignore[arg-type]
    if key == "refusal":
        stored, derived = stored is not None, derived is not None
    if isinstance(stored, dict) and isinstance(derived, dict):
        for name in stored | derived:
            yield from _differences(stored.get(name), derived.get(name), f"{key}.{name}".lstrip("."))
    elif isinstance(stored, tuple | list) and isinstance(derived, tuple | list) and len(stored) == len(derived):
        for index, pair in enumerate(zip(stored, derived, strict=True)):
            yield from _differences(*pair, f"{key}[{index}]")
    elif isinstance(stored, float) and isinstance(derived, float):
        # Another machine's logarithm may round the other way.
        if not math.isclose(stored, derived, rel_tol=1e-9, abs_tol=1e-300):
            yield key, stored, derived
    elif stored != derived:
        yield key, stored, derived


def _is_sentence(key: str) -> bool:
    """A parameter may be named `reason` too, so the key's place counts."""
    parent, _, name = key.rpartition(".")
    return name in _SENTENCES and parent in ("", "verdict", "stop")
