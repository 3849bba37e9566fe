"""Building the target that a study's tables name.

`measure.type` names an event source (entry-point group `adaptor.sources`), and `apply.type` an actuator
(`adaptor.actuators`). Without [apply], the source must be an actuator too. `target.type` names such a source, or a
whole target (`adaptor.targets`: a function from the study to a Target).
"""

from __future__ import annotations

from adaptor.core.formatting import suggest
from adaptor.core.plugins import Registry
from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.study.target import ACTUATORS, SOURCES, ApplyTable, capabilities_of
from adaptor.targets.apply.function import Apply, FunctionActuator
from adaptor.targets.apply.guard import GuardedActuator
from adaptor.targets.apply.readiness import ReadinessCheck
from adaptor.targets.base import Actuator, EventSource, Target

TARGETS = Registry("adaptor.targets", {k: f"adaptor.targets.{k}.target:open_target" for k in ("http", "kafka")})


def build_target(study: Study, apply: Apply | None = None) -> Target:
    """`apply` is a function that takes the place of the study's actuator."""
    if study.measure:
        entry = SOURCES.load(study.measure.type, "measure.type")
        return pair(study, entry.open_source(study.with_target(dict(study.measure), "measure")), apply)
    if study.target is None:
        key = "measure" if study.apply or apply else "target"
        raise InputError(
            f"{key}: is missing. Add a [{key}] table, or in Python pass a function: adaptor.run(study, system=...)."
        )
    if apply:
        raise InputError("target: applies each configuration itself. To use apply=, rename the table to [measure].")
    name = study.target.type
    if SOURCES.find(name) and name not in TARGETS.built_in:
        return pair(study, SOURCES.load(name, "target.type").open_source(study))
    if not TARGETS.find(name):
        known = sorted({*TARGETS.names(), *SOURCES.names()})
        raise InputError(f"target.type: unknown value '{name}'. {suggest(name, known)}")
    target: Target = TARGETS.load(name, "target.type")(study)
    _check_rollout(study)
    return target


def pair(study: Study, source: EventSource, apply: Apply | None = None) -> Target:
    """Pairs the source with the function, or else with the actuator of [apply], or else with itself."""
    _check_rollout(study)
    if source.recorded_spaces and (apply or study.apply):
        raise InputError("apply: a replay reads recorded events, so no system must be changed for it. Remove it.")
    if apply:
        return _settling(study, source, _guarded(study, FunctionActuator(apply)))
    if study.apply:
        return _settling(study, source, open_actuator(study, study.apply))
    if isinstance(source, Actuator):
        return Target(source, source)
    rename = ", and rename [target] to [measure]" if study.target else ""
    raise InputError(
        f"apply: is missing, and this event source only measures. Add an [apply] table with a type "
        f"({', '.join(ACTUATORS.names())}){rename}."
    )


def open_actuator(study: Study, table: ApplyTable) -> Actuator:
    own = {"type": table.type, **(table.model_extra or {})}
    actuator: Actuator = ACTUATORS.load(table.type, "apply.type").open_actuator(study.with_target(own, "apply"))
    if not capabilities_of({"apply": table}).splits_traffic:
        return _guarded(study, actuator)
    if table.ready or table.ready_url:
        raise InputError(
            f"apply.{'ready' if table.ready else 'ready_url'}: each client of this actuator takes its configuration "
            "by itself, so there is no change to wait for. Remove the key."
        )
    return actuator


def _guarded(study: Study, actuator: Actuator) -> Actuator:
    return GuardedActuator(actuator, ReadinessCheck(study, study.apply) if study.apply else None)


def _settling(study: Study, source: EventSource, actuator: Actuator) -> Target:
    settle = study.apply.settle if study.apply else 0
    if settle and not isinstance(actuator, GuardedActuator) and source.is_passive and not source.observes_settling:
        raise InputError(
            "apply.settle: each event names its configuration, so nothing has to settle, and the key would hide events "
            "from the guardrails. Remove it, and set sampling.warmup_seconds if the system must warm up."
        )
    target = Target(source, actuator, settle)
    if isinstance(actuator, GuardedActuator):
        actuator.on_reapply = target.begin_settling
    return target


def _check_rollout(study: Study) -> None:
    if study.rollout.splits_traffic and not study.capabilities.splits_traffic:
        subject = f"the {study.target.type} target" if study.target else "this pair of [apply] and [measure]"
        raise InputError(
            f"rollout.steps: {subject} changes the whole system at once, and cannot split its traffic. "
            "Remove the key, or use steps = [1.0]."
        )
