"""How a trial relates to others: those that ran beside it, and the one that it simplifies."""

from __future__ import annotations

from itertools import count, takewhile

from adaptor.core.configuration import Configuration
from adaptor.loop.knowledge.journal import TrialStarted
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.search.simplification import MAX_ROUNDING, digits
from adaptor.study import Study
from adaptor.study.parameters import ListedParameter
from adaptor.study.search import ALLOCATING


def trials_beside(state: StudyState, started: TrialStarted) -> list[int]:
    """The other members of its group. They have consecutive numbers."""

    def is_member(number: int) -> bool:
        return number <= len(state.trials) and state.trials[number - 1].started.group == started.group

    return [number for number in takewhile(is_member, count(started.group)) if number != started.trial]


def simplified_trial(state: StudyState, started: TrialStarted) -> int | None:
    """The best earlier trial of which this one is a smaller change.

    The stage of a trial of the smallest change lists just its changes from the baseline.
    """
    study, own = state.study, started.configuration
    changed = {name for name, value in own.items() if value != started.baseline[name]}
    if study.search.strategy not in ALLOCATING or started.phase != "search" or not changed:
        return None
    if set(started.stage) != changed:
        return None
    earlier = (
        (study.objective.sign * ended.candidate.tested.mean, ended.trial)
        for trial in state.trials[state.earlier_trials : started.group - 1]
        if (ended := trial.ended) and ended.status == "completed" and trial.started.situation == started.situation
        if trial.started.configuration != own and _keeps(study, own, trial.started.configuration, changed)
    )
    return min(earlier, default=(0.0, None))[1]


def _keeps(study: Study, simpler: Configuration, original: Configuration, names: set[str]) -> bool:
    """Whether each of these parameters has the original's value, or that value rounded."""
    for name in names:
        parameter, value, before = study.parameters[name], simpler[name], original[name]
        if value != before and (
            isinstance(parameter, ListedParameter)
            or digits(value) >= digits(before)
            or abs(parameter.position(value) - parameter.position(before)) > MAX_ROUNDING
        ):
            return False
    return True
