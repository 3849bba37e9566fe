"""Building the directive: the configurations that the system should have now, and each one's share of the traffic."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from adaptor.core.directive import Arm, Directive, Split
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL, trial_tag


def build_directive(state: StudyState, trials: Iterable[TrialStatistics] = ()) -> Directive:
    """With no trials, it gives all of the traffic the baseline."""
    baseline, splits = Arm(state.baseline, state.baseline_tag), [_split(trial) for trial in trials]
    return Directive(baseline, next(iter(splits), None), state.situation, state.entries, tuple(splits[1:]))


def holdback_directive(state: StudyState) -> Directive:
    """Splits the traffic between the promoted baseline and the former one.

    Clients assign users by the trial's number. With the last trial's, the holdback's users were in its control.
    """
    control, candidate = map(Arm, state.baselines_in(state.situation)[-2:], state.holdback_tags(state.situation))
    split = Split(len(state.trials), control, candidate, 1 - state.holdback, is_holdback=True)
    return replace(build_directive(state), split=split)


def _split(trial: TrialStatistics) -> Split:
    started, step = trial.started, trial.step
    control = Arm(started.baseline, trial_tag(started.trial, step, CONTROL))
    candidate = Arm(started.configuration, trial_tag(started.trial, step, CANDIDATE))
    return Split(started.trial, control, candidate, started.steps[step].share, trial.confirmation is not None)
