"""How adaptor reaches a system. Worker processes import this package, so it loads little until it is asked."""

from __future__ import annotations

from typing import TYPE_CHECKING

from adaptor.core.formatting import suggest
from adaptor.errors import InputError

if TYPE_CHECKING:
    from adaptor.study import Study
    from adaptor.targets.base import Target
    from adaptor.targets.function.target import Measure


def open_target(study: Study) -> Target:
    """The study's target. Each type is an entry point in the group `adaptor.targets`."""
    from importlib.metadata import entry_points

    if study.target is None:
        raise InputError(
            "target: is missing. Add a [target] table, or in Python pass a function: adaptor.run(study, system=...)."
        )
    known = entry_points(group="adaptor.targets")
    if study.target.type not in known.names:
        fix = suggest(study.target.type, sorted(known.names))
        raise InputError(f"target.type: unknown value '{study.target.type}'. {fix}")
    target: Target = known[study.target.type].load()(study)
    return target


def open_function(study: Study, measure: Measure) -> Target:
    from adaptor.targets.function.return_check import CheckedFunction

    measure = CheckedFunction(measure, study.objective.metric)
    if study.parallel.needs_workers:
        from adaptor.targets.parallel.function_evaluator import FunctionEvaluator
        from adaptor.targets.parallel.target import ParallelRunner

        return ParallelRunner(study, FunctionEvaluator(measure))
    from adaptor.targets.function.target import FunctionTarget

    return FunctionTarget(measure, study.seed)
