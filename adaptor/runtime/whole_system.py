"""The rollout of a study whose caller turns out to change the whole system at once, as with `apply=` or a Tuner."""

from __future__ import annotations

from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.study.goals import BLOCKS, HOLDBACK


def without_split(study: Study, refusal: str) -> Study:
    """The study with the defaults of `steps = [1.0]`. `refusal` says why a holdback or a group is impossible."""
    rollout = study.rollout
    if not rollout.splits_traffic:
        return study
    if (rollout.candidates or 1) > 1:
        raise InputError(f"rollout.candidates: {refusal}")
    if rollout.holdback not in (0, HOLDBACK if study.has_relative_guardrail else 0):
        raise InputError(f"rollout.holdback: {refusal}")
    blocks = BLOCKS if study.has_relative_guardrail and not study.sampling.is_adaptive else 0
    changes = {"steps": (1.0,), "holdback": 0.0, "blocks": 0 if "blocks" in rollout.model_fields_set else blocks}
    return study.model_copy(update={"rollout": rollout.model_copy(update=changes)})
