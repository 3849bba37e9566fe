"""Building the target that a study's [target] table names.

`type` names a whole target (entry-point group `adaptor.targets`: a function from the study to a Target) or an event
source (`adaptor.sources`). A table [target.actuator], with a `type` and keys of its own, pairs that source with an
actuator (`adaptor.actuators`). Without the table, the source must be an actuator too.
"""

from __future__ import annotations

from typing import Any

from adaptor.core.formatting import suggest
from adaptor.core.plugins import Registry
from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.study.target import ACTUATORS, SOURCES
from adaptor.targets.base import Actuator, Target

TARGETS = Registry("adaptor.targets", {k: f"adaptor.targets.{k}.target:open_target" for k in ("http", "kafka")})


def build_target(study: Study) -> Target:
    if study.target is None:
        raise InputError(
            "target: is missing. Add a [target] table, or in Python pass a function: adaptor.run(study, system=...)."
        )
    name, table = study.target.type, dict(study.target)
    if SOURCES.find(name) and (name not in TARGETS.built_in or "actuator" in table):
        paired = table.pop("actuator", None)
        source = SOURCES.load(name, "target.type").open_source(study.with_target(table))
        applies_itself = paired is None and isinstance(source, Actuator)
        target = Target(source, source if applies_itself else _open_actuator(study, paired))
    elif TARGETS.find(name):
        target = TARGETS.load(name, "target.type")(study)
    else:
        known = sorted({*TARGETS.names(), *SOURCES.names()})
        raise InputError(f"target.type: unknown value '{name}'. {suggest(name, known)}")
    if study.rollout.splits_traffic and not study.capabilities.splits_traffic:
        raise InputError(
            f"rollout.steps: the {name} target changes the whole system at once, and cannot split its traffic. "
            "Remove the key, or use steps = [1.0]."
        )
    return target


def _open_actuator(study: Study, table: object) -> Any:
    if not isinstance(table, dict) or not isinstance(table.get("type"), str):
        known = ", ".join(ACTUATORS.names())
        raise InputError(f"target.actuator: should be a table with a type ({known}), which applies the configurations.")
    entry = ACTUATORS.load(table["type"], "target.actuator.type")
    return entry.open_actuator(study.with_target(table, "target.actuator"))
