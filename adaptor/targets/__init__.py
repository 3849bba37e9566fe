"""How adaptor reaches a system."""

from __future__ import annotations

from importlib.metadata import entry_points

from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.targets.base import Target
from adaptor.words import suggest


def open_target(study: Study) -> Target:
    """The study's target. Each type is an entry point in the group `adaptor.targets`."""
    if study.target is None:
        raise InputError(
            "target: is missing. Add a [target] table, or in Python pass a function: adaptor.run(study, system=...)."
        )
    known = entry_points(group="adaptor.targets")
    if study.target.type not in known.names:
        fix = suggest(study.target.type, sorted([*known.names, "replay"]))
        raise InputError(f"target.type: unknown value '{study.target.type}'. {fix}")
    target: Target = known[study.target.type].load()(study)
    return target
