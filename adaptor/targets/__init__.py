"""How adaptor reaches a system: `base` has the interfaces, and each package implements one kind of target.

Worker processes and the validation of a study import this package and those below it, so their `__init__` modules
import client libraries only when a target is opened.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from adaptor.study import Study
    from adaptor.targets.apply.function import Apply
    from adaptor.targets.base import Target
    from adaptor.targets.function.target import Measure


def open_target(study: Study, apply: Apply | None = None) -> Target:
    """Builds the target that the study's tables name. The caller must close it."""
    from adaptor.targets.registry import build_target

    return build_target(study, apply)


def open_function(study: Study, measure: Measure, apply: Apply | None = None) -> Target:
    """Builds a target that calls `measure` once for each event. The caller must close it."""
    from adaptor.core.events import SECONDS_FIELD
    from adaptor.targets.function.return_check import CheckedFunction, example_event
    from adaptor.targets.function.target import FunctionSource
    from adaptor.targets.function.timed import TimedFunction
    from adaptor.targets.registry import pair

    # The function stands in for [target] and [measure], so what they can do does not matter.
    study = study.model_copy(update={"target": None, "measure": None})
    measure = CheckedFunction(measure, example_event(study, "value"))
    if study.reads_seconds:
        measure = TimedFunction(measure, SECONDS_FIELD)
    if study.parallel.needs_workers:
        from adaptor.targets.parallel.function_evaluator import FunctionEvaluator
        from adaptor.targets.parallel.target import ParallelRunner

        return pair(study, ParallelRunner(study, FunctionEvaluator(measure)), apply)
    return pair(study, FunctionSource(measure, study.seed), apply)
