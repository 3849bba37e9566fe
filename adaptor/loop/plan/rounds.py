"""Decides whether a study file continues its stored round, opens a new one, or can do neither."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from adaptor.core.formatting import AGAIN_FLAG, describe
from adaptor.core.reasons import Reason
from adaptor.errors import InputError
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.search.recorded_space import RecordedSpace
from adaptor.study import Study
from adaptor.study.model import SOURCE_COSTS
from adaptor.study.sections import DEFAULT_SAMPLES


def needs_round(state: StudyState, study: Study, again: bool) -> bool:
    if not state.entries:
        return True
    stored = state.study
    wanted = _compared(study)
    if "sequential" not in state.round.definition["promotion"] and not again:
        # The round began before that key had a default. Its study has not changed, and goes on as it began.
        wanted["promotion"]["sequential"] = False
    had_default_size = stored.sampling.samples in (study.source_costs.default_samples, DEFAULT_SAMPLES)
    if "events" not in state.round.definition["search"] and had_default_size and not again:
        # Likewise, it began before adaptor sized trials.
        wanted["sampling"]["samples"] = wanted["sampling"]["samples"] or stored.sampling.samples
    changes = _changes(_compared(stored), wanted, "")
    if not changes:
        return again or _set_up_was_at_fault(state)
    if state.run_end and not state.stamp.position:  # nothing was measured, as when a template is first tried
        return True
    listed = "".join(f"\n  {change}" for change in changes)
    if _meaning(stored) != _meaning(study):
        raise InputError(
            f"The stored events of '{study.name}' belong to other parameters, situations or another objective:"
            f"{listed}\nGive the study a new name."
        )
    if state.round.offers:
        return True
    if state.under_way and not (again or _set_up_was_at_fault(state)):
        raise InputError(
            f"The study '{study.name}' changed while its search was under way:{listed}\n"
            f"Undo the change to resume, or start a new search with {AGAIN_FLAG}."
        )
    for promoted in state.promotions:
        if study.baseline == stored.baseline and not study.allows(promoted):
            raise InputError(
                f"The promoted configuration ({describe(promoted)}) lies outside the changed parameters:{listed}\n"
                "Widen them again, or set new baselines."
            )
    return True


def changes_source(state: StudyState, offers: Sequence[RecordedSpace]) -> bool:
    """Whether a replay's trace holds other configurations now. A replay and a system never share a study."""
    if state.entries and bool(state.round.offers) != bool(offers):
        was = "a replay" if state.round.offers else "run on a system"
        raise InputError(f"The stored study '{state.study.name}' was {was}. Give this one a new name.")
    return bool(state.entries) and state.round.offers != tuple(offers)


def _set_up_was_at_fault(state: StudyState) -> bool:
    """Whether the last search measured nothing usable, so that the next run should search again."""
    search, end = state.current_search, state.run_end
    if search.verdict and search.verdict.code is Reason.MIXED_SITUATIONS:
        return not state.run.watch
    over = search.verdict is not None or (end is not None and end.code is Reason.BASELINE_FAILED)
    broken = bool(search.ended) and all(ended.status in ("failed", "inconclusive") for _, ended in search.ended)
    return over and broken and not search.by_hand


def _compared(study: Study) -> dict[str, Any]:
    """The definition without what the target adds, which may change at any time. The next round takes that up."""
    definition = study.definition()
    samples = None if study.sampling.is_unsized else study.sampling.samples
    definition["sampling"] |= {"samples": samples, "filled_in": None}
    return definition | {SOURCE_COSTS: None}


def _meaning(study: Study) -> tuple[object, ...]:
    types = {name: parameter.type for name, parameter in study.parameters.items()}
    return types, study.objective, study.situation


def _changes(before: Any, after: Any, key: str) -> list[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        children = [(f"{key}.{name}".lstrip("."), before.get(name), after.get(name)) for name in before | after]
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        children = [(f"{key}[{index}]", *pair) for index, pair in enumerate(zip(before, after, strict=True))]
    else:
        return [] if before == after else [f"{key} was {_shown(before)}, and is now {_shown(after)}"]
    return [change for name, old, new in children for change in _changes(old, new, name)]


def _shown(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
