"""Phrases about a trial that the terminal and the pages share."""

from __future__ import annotations

from collections.abc import Sequence

from adaptor.core.configuration import Configuration
from adaptor.loop.knowledge.journal import TrialStarted
from adaptor.study import Study


def varied_text(stage: Sequence[str]) -> str:
    """The parameters that a stage of the search varies, as in "hz and threads"."""
    if len(stage) > 3:
        return f"{len(stage)} parameters"
    return _joined(stage)


def beside_text(trials: Sequence[int]) -> str:
    """The other trials of a group, as in "beside trials 4 and 6"."""
    return f"beside trial{'s' * (len(trials) > 1)} {_joined(list(map(str, trials)))}"


def _joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def changes_of(study: Study, started: TrialStarted) -> Configuration:
    """The active parameters in which a candidate differs from its baseline."""
    active = study.conditions.without_inactive(started.configuration)
    return {name: value for name, value in active.items() if value != started.baseline[name]}


def takes_turns(started: TrialStarted) -> bool:
    """Whether the whole system switches between the baseline and the candidate during the trial."""
    return {step.share for step in started.steps} == {0, 1}
