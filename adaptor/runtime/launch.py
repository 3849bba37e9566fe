"""Setting a run up: it checks the study against its target, opens both and the store, and hands them to a runner."""

from __future__ import annotations

import logging
import os
from contextlib import ExitStack, closing, nullcontext

from adaptor.core.formatting import AGAIN_FLAG
from adaptor.errors import InputError
from adaptor.operations.hooks import open_hooks
from adaptor.queries.result import Result, result_of
from adaptor.runtime.control import claim_after_restore
from adaptor.runtime.runner import Runner, Watcher
from adaptor.runtime.whole_system import without_split
from adaptor.stores import open_store
from adaptor.study import Study
from adaptor.study.target import capabilities_of
from adaptor.targets import open_function, open_target
from adaptor.targets.apply.function import Apply
from adaptor.targets.base import Target
from adaptor.targets.function.return_check import example_event
from adaptor.targets.function.target import Measure

logger = logging.getLogger("adaptor")


def run_watched(
    study: Study, system: Measure | None, again: bool, watcher: Watcher, apply: Apply | None = None
) -> Result:
    """Does the work of `adaptor.run`, and calls `watcher` with the loop at each step."""
    if system is not None and not callable(system):
        raise InputError("system must be a function that takes a configuration and returns an event.")
    if apply is not None:
        study = _with_one_system(study, apply)
    with ExitStack() as stack:
        hooks = stack.enter_context(open_hooks(study))
        target = stack.enter_context(
            closing(open_function(study, system, apply) if system else open_target(study, apply))
        )
        store = stack.enter_context(closing(open_store(study)))
        supervised = _needs_supervisor(study, target)
        if target.actuator.keeps_directive and study.store.type == "memory":
            raise InputError(
                'store.type: "memory" ends with this process, but the system keeps its configuration, so nothing '
                "could restore or roll back its baseline. Remove the key to store the study in a file."
            )
        stack.enter_context(claim_after_restore(store, study.name) if supervised else store.claim(study.name))
        runner = Runner(study, target, store, watcher, hooks, calls_function=system is not None)
        runner.prepare(again)
        state = runner.loop.state
        had_verdict, trials = [each for each in state.searches if each.verdict], len(state.trials)
        with runner.supervised() if supervised else nullcontext():
            runner.drive()
        result = result_of(state, runner.loop.since_last_entry)
        if system and result.failure:
            advice = f" The function must return a dictionary such as {example_event(study, '1.5')}."
            logger.error("%s%s", result.failure, advice if runner.loop.rejected else "")
        if len(state.trials) == trials and state.current_search in had_verdict and not study.watch:
            logger.warning(
                "The study '%s' already has its verdict, so nothing was tried. This is the stored result. "
                "For a new search, use %s.",
                study.name,
                AGAIN_FLAG,
            )
        return result


def _with_one_system(study: Study, apply: object) -> Study:
    """The study as it runs with `apply=`, which changes the whole system at once."""
    if not callable(apply):
        raise InputError("apply must be a function that takes a configuration, and returns once the system has it.")
    if study.parallel.workers or study.parallel.dask:
        raise InputError("parallel: apply= changes one system, so trials cannot run side by side. Remove the table.")
    cause = "apply= changes the whole system at once, and cannot split its traffic."
    if study.rollout.splits_traffic and "steps" in study.rollout.model_fields_set:
        raise InputError(f"rollout.steps: {cause} Remove the key, or use steps = [1.0].")
    return without_split(study, f"{cause} Remove the key.")


def _needs_supervisor(study: Study, target: Target) -> bool:
    """Whether a killed run would leave its candidate in force. Where clients split the traffic, a trial expires."""
    actuator = capabilities_of({"apply": study.apply} if study.apply else {"target": study.target})
    return target.actuator.keeps_directive and not actuator.splits_traffic and os.name == "posix"
